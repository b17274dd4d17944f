"""`gradcheck` on plain functions and models, with faults planted in their gradients."""

import pytest
import torch

from optlayers import gradcheck


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def skewed(x, factor):
    """x, with its gradient multiplied by `factor`."""
    return x.detach() + (x - x.detach()) * torch.as_tensor(factor, dtype=x.dtype)


def off_at(shape, place, factor=1.02):
    factors = torch.ones(shape)
    factors[place] = factor
    return factors


def verdicts(report):
    return [row.verdict for row in report.rows]


SMOOTH = {
    "softmax": lambda x: x.softmax(-1),
    "coupled samples": lambda x: x.cumsum(0).sin(),
    "batch statistics": lambda x: (x - x.mean(0)) / x.std(0),
    "scalar": lambda x: x.square().sum().log(),
    "logarithm": lambda x: x.abs().log(),
    "two outputs": lambda x: {"small": 1e-6 * x.tanh(), "large": (1e6 * x.sum(1), x.argmax())},
    "complex": lambda x: torch.fft.fft(x),
    "rounded to float32": lambda x: x.float().sin().to(x.dtype),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", SMOOTH)
def test_right_passes_and_two_percent_fails(name, dtype):
    function, x = SMOOTH[name], randn(6, 5, dtype=dtype)
    assert verdicts(gradcheck(function, x)) == ["ok"]
    assert verdicts(gradcheck(lambda x: function(skewed(x, 1.02)), x)) == ["wrong"]


@pytest.mark.parametrize("scale", [1e-9, 1e9, torch.logspace(-6, 6, 5)])
def test_steps_follow_the_scale(scale):
    x = scale * randn(4, 5)
    assert gradcheck(lambda x: (x / scale).sin(), x).ok
    assert verdicts(gradcheck(lambda x: (skewed(x, 1.02) / scale).sin(), x)) == ["wrong"]


def test_loss_of_a_float32_model_in_a_closure():
    torch.manual_seed(0)
    model, x = torch.nn.Sequential(torch.nn.Linear(50, 90), torch.nn.ReLU()), torch.randn(64, 50)
    factors = off_at(x.shape, 7)
    assert verdicts(gradcheck(lambda x: model(x).mean(), x)) == ["ok"]
    assert verdicts(gradcheck(lambda x: model(skewed(x, factors)).mean(), x)) == ["wrong"]


def test_function_that_takes_only_float32():
    def strict(x):
        assert x.dtype == torch.float32
        return x.tanh()

    x = randn(8, 5, dtype=torch.float32)
    assert verdicts(gradcheck(strict, x)) == ["ok"]
    assert verdicts(gradcheck(lambda x: strict(skewed(x, 1.02)), x)) == ["wrong"]


def test_only_the_wrong_input_is_blamed():
    report = gradcheck(
        lambda a, b: a.exp() * 1e-4 * skewed(b, 1.02) + a, randn(4), randn(4, seed=1)
    )
    assert [(row.name, row.verdict) for row in report.rows] == [("a", "ok"), ("b", "wrong")]
    assert not report.ok and "WRONG" in str(report)


def test_a_fault_is_traced_to_its_sample_and_entry():
    factors = off_at((500, 3, 4), (317, 2, 1), 1.5)
    (row,) = gradcheck(lambda x: skewed(x, factors).exp(), randn(500, 3, 4)).rows
    assert (row.verdict, row.sample, row.entry) == ("wrong", (317,), (2, 1))


def test_one_sample_cannot_hide_in_a_loss_or_a_shared_input():
    x, factors = 1 + 0.1 * randn(1000, 4), off_at((1000, 4), 641)
    (row,) = gradcheck(lambda x: skewed(x, factors).square().mean(), x).rows
    assert (row.verdict, row.entry[0]) == ("wrong", 641)
    (row,) = gradcheck(lambda shared: skewed(x * shared, factors), randn(4)).rows
    assert (row.verdict, row.sample) == ("wrong", (641,))


def test_every_entry_finds_a_small_fault_in_one():
    factors = off_at((2, 12), (1, 7), 1.002)
    report = gradcheck(lambda x: skewed(x, factors).square(), torch.ones(2, 12), every_entry=True)
    assert [(row.verdict, row.sample, row.entry) for row in report.rows] == [("wrong", (1,), (7,))]
    assert gradcheck(torch.sin, randn(2, 3), every_entry=True).ok


def test_a_passing_check_costs_the_same_at_any_size():
    def calls(*shape):
        seen = []
        assert gradcheck(lambda x: seen.append(0) or x.sin(), randn(*shape)).ok
        return len(seen)

    assert calls(2, 3) == calls(200, 300) < 15


def test_gradients_that_are_missing_or_not_finite():
    x = torch.tensor([[1.0, 0.0, 2.0]], dtype=torch.float64)
    assert verdicts(gradcheck(lambda x: x.detach().sin(), x)) == ["wrong"]
    assert verdicts(gradcheck(lambda x: skewed(x, x != 0).sin(), x)) == ["wrong"]
    (row,) = gradcheck(lambda x: torch.where(x > 0, x.sqrt(), 0), x).rows
    assert (row.verdict, row.entry) == ("wrong", (1,))


@pytest.mark.parametrize("function", [torch.relu, torch.abs, torch.amax, lambda x: x.relu().sum()])
def test_a_kink_is_a_note_and_hides_no_fault(function):
    x = torch.tensor([[0.0, 1.0, 0.0, 1.0, -1.0]], dtype=torch.float64)
    report = gradcheck(function, x)
    assert report.ok and verdicts(report) == ["kink"] and "slopes to the left" in str(report)
    assert verdicts(gradcheck(lambda x: function(skewed(x, 1.02)), x)) == ["wrong"]


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (torch.sign, randn(3, 4)),
        (torch.square, torch.zeros(3)),
        (lambda x: x.softmax(-1).sum(-1), randn(3, 4, dtype=torch.float32)),
    ],
)
def test_a_true_zero_is_a_note(function, x):
    report = gradcheck(function, x)
    assert report.ok and verdicts(report) == ["zero"] and "truly zero" in str(report)


def test_what_cannot_be_checked_is_not_ok():
    generator = torch.Generator().manual_seed(0)
    reports = {
        "unresolved": gradcheck(lambda x: x + torch.randn(4, generator=generator), randn(4)),
        "not unique": gradcheck(torch.floor, torch.ones(3)),
        "undefined": gradcheck(torch.log, -torch.ones(3)),
    }
    for verdict, report in reports.items():
        assert not report.ok and verdicts(report) == [verdict]
    assert not gradcheck(lambda x: x.argmax(), randn(4)).ok
    assert not gradcheck(lambda n: n * 1.5, torch.arange(3)).ok


def test_a_model_is_checked_in_its_parameters_and_left_as_it_was():
    torch.manual_seed(0)
    nn = torch.nn
    model = nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.ReLU(True), nn.Dropout())
    before = {name: value.clone() for name, value in model.state_dict().items()}
    x, state = randn(16, 5, dtype=torch.float32), torch.get_rng_state()
    report = gradcheck(model, x)
    assert report.ok
    assert [row.name for row in report.rows] == ["input", *dict(model.named_parameters())]
    torch.testing.assert_close(dict(model.state_dict()), before, rtol=0, atol=0)
    assert model[0].weight.grad is None and torch.equal(torch.get_rng_state(), state)


def test_requires_grad_chooses_the_inputs():
    report = gradcheck(lambda x, target: x * target.detach(), randn(3).requires_grad_(), randn(3))
    assert report.ok and len(report.rows) == 1 and "target: not checked" in str(report)


def test_complex_and_sparse_inputs():
    z = randn(3, 2, dtype=torch.complex128)
    assert gradcheck(lambda z: z.conj() * z.exp(), z).ok
    assert not gradcheck(lambda z: z.detach() + (z - z.detach()).conj(), z).ok
    assert gradcheck(lambda A: A @ randn(3, 2), torch.eye(3).double().to_sparse()).ok


def test_second_derivatives():
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.slope = 3 * x**2  # a constant to the second backward pass
            return x**3

        @staticmethod
        def backward(ctx, cotangent):
            return cotangent * ctx.slope

    assert verdicts(gradcheck(lambda x: x**3, randn(4, 3), order=2)) == ["ok", "ok"]
    assert verdicts(gradcheck(Cube.apply, randn(4, 3), order=2)) == ["ok", "wrong"]


def test_plot_shows_a_plateau_for_a_wrong_gradient(tmp_path):
    report = gradcheck(lambda a, b: (a + skewed(b, 1.02)).exp(), randn(4), randn(4, seed=1))
    right, wrong = (line.get_ydata() for line in report.plot(tmp_path / "a.png").axes[0].lines)
    assert min(right) < 1e-8 and wrong[3:9] == pytest.approx([0.02] * 6, rel=0.05)
    assert (tmp_path / "a.png").stat().st_size > 0


@pytest.mark.parametrize("options", [{"order": 3}, {"tolerance": 0}, {"backends": ["pdhg"]}])
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        gradcheck(torch.sin, randn(2), **options)


def test_one_tuple_holds_the_arguments():
    report = gradcheck(lambda a, b: a * b.detach(), (randn(3), randn(3)))
    assert [(row.name, row.verdict) for row in report.rows] == [("a", "ok"), ("b", "wrong")]


def test_tensors_in_a_container_are_said_to_be_unchecked():
    report = gradcheck(lambda a, batch: a * batch["b"].detach(), randn(3), {"b": randn(3)})
    assert "batch: tensors inside a list or dict are not checked" in report.notes[0]
