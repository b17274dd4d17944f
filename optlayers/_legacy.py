"""Module paths that format 1 pickles name, and the modules that now hold their classes."""

import sys
from types import ModuleType

from optlayers import settings
from optlayers._conic import standard_form

sys.modules["optlayers.backends"] = ModuleType("optlayers.backends")
sys.modules["optlayers.backends.settings"] = settings
sys.modules["optlayers.standard_form"] = standard_form
