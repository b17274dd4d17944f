"""PTX as C. An instruction or a modifier that is not listed here is an error, never a guess."""

import re

FORMULAS = {
    "mov": "{0}",
    "cvta": "{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "mad": "{0} * {1} + {2}",
    "div": "{0} / {1}",
    "rem": "{0} % {1}",
    "neg": "-{0}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "abs": "{0} < 0 ? -{0} : {0}",
}
FLOAT_FORMULAS = FORMULAS | {
    "fma": "fma({0}, {1}, {2})",
    "rcp": "1 / {0}",
    "sqrt": "sqrt({0})",
    "min": "fmin({0}, {1})",
    "max": "fmax({0}, {1})",
    "abs": "fabs({0})",
    "copysign": "copysign({1}, {0})",
}
PLAIN_MODES = {"rn", "lo", "to", "global", "local", "shared"}  # C does these by itself
RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
ROUNDINGS = {"": "", "rn": "", "rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
IGNORED = ".version", ".target", ".address_size", ".extern .shared", ".pragma"


def translate(ptx):
    """The C of a module with one kernel, and that kernel's number of parameters."""
    text = re.sub(r"//.*", "", ptx)
    tables = {
        label: re.findall(r"[\w$]+", targets)
        for label, targets in re.findall(r"([\w$]+): \.branchtargets([^;]*);", text)
    }
    blanked = r"[\w$]+: \.branchtargets[^;]*;|\.visible \.entry[^{]*"
    names = re.findall(r"\.param \.u64 [^,)]*?(\w+)\s*[,)]", text)
    assert len(names) == text.count("\t.param "), "every parameter must be one word"
    text = re.sub(blanked, lambda found: "\n" * found[0].count("\n"), text)
    code = [f"#define {name} (parameters + {i})" for i, name in enumerate(names)]
    code.append("static void kernel(void)")
    for number, line in enumerate(text.splitlines(), 1):
        statements = filter(None, map(str.strip, line.split(";")))
        code += [_statement(statement, number, tables) for statement in statements]
    return "\n".join(code), len(names)


def _statement(text, line, tables):
    if text.startswith(IGNORED):
        return ""
    if text in "{}":
        return text
    if text.endswith(":"):
        return text + ";"
    if found := re.fullmatch(r"\.reg \S+\s+%(\w+)(?:<(\d+)>)?", text):
        numbers = range(int(found[2])) if found[2] else [""]
        return f"Register {', '.join(found[1] + str(i) for i in numbers)};"
    if found := re.fullmatch(r"\.local \.align \d+ \.b8\s+(\w+\[\d+\])", text):
        return f"_Alignas(16) char {found[1]};"
    negated, guard, name, rest = re.fullmatch(r"(?:@(!?)%(\w+)\s+)?(\S+)\s*(.*)", text).groups()
    code = _instruction(name, [part.strip() for part in rest.split(",")], line, tables)
    return f"if ({negated}({guard}.u64 & 1)) {{ {code} }}" if guard else code


def _instruction(name, operands, line, tables):
    operation, *modes = name.split(".")
    if name in ("bra", "bra.uni"):
        return f"goto {operands[0]};"
    if name == "brx.idx":
        cases = (f"case {i}: goto {label};" for i, label in enumerate(tables[operands[1]]))
        return f"switch ({_value(operands[0], 'u32')}) {{ {' '.join(cases)} }} fail(TRAP, {line});"
    if name in ("ret", "exit"):
        return "return;"
    if name == "trap":
        return f"fail(TRAP, {line});"
    if name == "bar.sync":
        return f"barrier({line});"
    kind, (target, *sources) = _kind(modes.pop()), operands
    if operation == "st":
        return f"{_place(target, kind, modes, 1, line)} = {_value(sources[0], kind)};"
    if operation == "ld":  # a narrow value is extended to fill its register
        result, kind = _place(sources[0], kind, modes, 0, line), "f64" if kind == "f64" else "s64"
    else:
        result, kind = _compute(operation, modes, kind, sources)
    return f"{target[1:]}.{kind} = {result};"


def _compute(operation, modes, kind, sources):
    """An expression, and the type of its value."""
    v = [_value(source, kind) for source in sources]
    if operation == "setp":
        return _compare(*modes, kind, *v), "u64"
    if operation == "selp":
        return f"{_value(sources[2], 'u64')} & 1 ? {v[0]} : {v[1]}", kind
    if operation == "cvt":
        return f"({_kind(modes[-1])}){ROUNDINGS[''.join(modes[:-1])]}({v[0]})", _kind(modes[-1])
    if operation in ("shl", "shr"):  # PTX shifts everything out, where C is undefined
        by, sign = _value(sources[1], "u32"), "<<" if operation == "shl" else ">>"
        return f"{by} < {kind[1:]} ? {v[0]} {sign} {by} : {v[0]} < 0 ? -1 : 0", kind
    if (operation, modes) == ("mul", ["hi"]):
        return f"({'unsigned' * (kind[0] == 'u')} __int128){v[0]} * {v[1]} >> {kind[1:]}", kind
    if operation in ("mul", "mad") and modes == ["wide"]:
        wide = kind[0] + str(2 * int(kind[1:]))
        addends = (_value(source, wide) for source in sources[2:])
        return " + ".join([f"({wide}){v[0]} * {v[1]}", *addends]), wide
    assert set(modes) <= PLAIN_MODES, f"unknown instruction: {operation} {modes}"
    return (FLOAT_FORMULAS if kind == "f64" else FORMULAS)[operation].format(*v), kind


def _compare(relation, kind, a, b):
    """With a NaN, "nan" and the relations that end in "u" are true, and the others false."""
    ordered = {"nan": "0", "num": "1"}.get(relation) or f"{a} {RELATIONS[relation[:2]]} {b}"
    if kind != "f64":
        return ordered
    return f"isunordered({a}, {b}) ? {int(relation == 'nan' or relation[2:] == 'u')} : {ordered}"


def _kind(suffix):
    return "u64" if suffix == "pred" else suffix.replace("b", "u")


def _value(operand, kind):
    if operand in ("%tid.x", "%ctaid.x"):
        return operand[1:-2]
    if operand[0] == "%":
        return f"{operand[1:]}.{kind}"
    if operand.startswith("0d"):
        return f"(Register){{0x{operand[2:]}ul}}.{kind}"
    return f"(({kind})({operand}ul))" if operand[0] in "-0123456789" else f"(u64){operand}"


def _place(operand, kind, modes, writes, line):
    assert set(modes) <= {"param", "global", "local", "shared"}, f"unknown access: {modes}"
    base, _, offset = operand.strip("[]").partition("+")
    address = f"{_value(base, 'u64')} + {offset or 0}"
    if modes != ["param"]:
        address = f"checked({address}, sizeof({kind}), {writes}, {line})"
    return f"*({kind} *)({address})"
