"""Policies as files of rules, in which the first match wins."""

from perp_ope.data.rules.compiling import PolicySet, compile_rules
from perp_ope.data.rules.forbidden import compile_patterns
from perp_ope.data.rules.frame import policy_frame
from perp_ope.data.rules.reading import Rules, read_rules

__all__ = ["PolicySet", "Rules", "compile_patterns", "compile_rules", "policy_frame", "read_rules"]
