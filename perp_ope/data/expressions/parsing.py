"""Text to a syntax tree. DuckDB only parses it, and whatever is not listed here is refused."""

import json
import re
from functools import lru_cache
from typing import Any

from perp_ope.core.labels import EXACT_FLOATS
from perp_ope.data.expressions.functions import FUNCTIONS, TIME_PARTS
from perp_ope.data.expressions.terms import FLAG, NUMBER, TEXT, TIME, ExpressionError, Term
from perp_ope.data.tables.table import shown
from perp_ope.validation import LARGEST

MAX_LENGTH, MAX_DEPTH, MAX_TERMS, MAX_BRANCHES, MAX_LITERAL = 4000, 64, 1000, 50, 200
_TOKEN = re.compile(r"""[eE]'|'[^']*'|"[^"]*"|[^\W\d]\w*(?:\s*\()?|--|/\*|\S""")
_NAMES = re.compile(
    "group order limit offset default column table desc asc show window check primary unique "
    "full left right map binary returning references only to on at by".replace(" ", "|")
)
"""Words that SQL reserves, that logs use as names, and that no expression needs."""
_COMPARISONS = {
    "COMPARE_EQUAL": "equal",
    "COMPARE_LESSTHAN": "less",
    "COMPARE_GREATERTHAN": "greater",
    "COMPARE_LESSTHANOREQUALTO": "less_equal",
    "COMPARE_GREATERTHANOREQUALTO": "greater_equal",
}
_SYNONYMS = {
    **{"%": "mod", "^": "power", "**": "power", "pow": "power", "ceiling": "ceil"},
    **{"~~": "like", "~~*": "ilike", "substr": "substring", "len": "length"},
    **{"datediff": "date_diff", "dow": "dayofweek"},
}
_CASTS = {
    **dict.fromkeys(("double", "float", "real", "decimal", "numeric"), NUMBER),
    **dict.fromkeys(("varchar", "text", "string"), TEXT),
    **dict.fromkeys(("boolean", "bool"), FLAG),
    **dict.fromkeys(("timestamp", "datetime", "timestamptz", "timestamp with time zone"), TIME),
}
_ONLY_COLUMNS = "An expression works on the columns of one row, and can reach nothing else."
_QUOTES = "Put text in single quotes, and a name that has spaces or signs in double quotes."
_TOO_LARGE = (
    f"it has over {MAX_TERMS:,} terms, {MAX_BRANCHES} WHENs or {MAX_DEPTH} levels. "
    "Split it into several columns."
)
_NULL = Term("literal")


@lru_cache(maxsize=256)
def parse(text: str) -> Term:
    """The tree of one scalar expression, with its columns by name."""
    plain, given = _select("SELECT 1"), _select(f"SELECT {_screened(text)}")
    if len(given["select_list"]) != 1 or {**given, "select_list": 0} != {**plain, "select_list": 0}:
        raise ExpressionError(f"it is not one expression. {_ONLY_COLUMNS}")
    term = _term(given["select_list"][0], 0)
    if any(count >= MAX_TERMS for count, _ in enumerate(term.walk())):
        raise ExpressionError(_TOO_LARGE)
    return term


def _screened(text: str) -> str:
    """The text with reserved names quoted, unless parsing it could be costly or misleading."""
    if not text.strip():
        raise ExpressionError("it is empty. Give an expression, such as price > 5.")
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"it is longer than {MAX_LENGTH:,} characters. Shorten it.")
    if re.search(r"[\0\ud800-\udfff]", text):
        raise ExpressionError("it has a character that is not text. Remove it.")
    words = [token.lower().rstrip("(").strip() or "(" for token in _TOKEN.findall(text)]
    depth, in_subject = 0, False
    for token, word in zip(_TOKEN.findall(text), words, strict=True):
        if word in ("select", ";"):
            raise ExpressionError(f"{word.upper()} is not allowed. {_ONLY_COLUMNS}")
        if word in ("--", "/*", "e'", *"$?#[{`\\"):
            raise ExpressionError(f"{word!r} is not allowed outside quotes. {_QUOTES}")
        if word == "interval":
            raise ExpressionError(
                "INTERVAL is not allowed. Use date_diff('day', start, finish), or put a column "
                "of that name in double quotes."
            )
        # The parser copies the subject of a CASE for each WHEN, so nesting there is exponential.
        if word == "case" and in_subject:
            raise ExpressionError("a CASE is the subject of a CASE. Make it a column of its own.")
        in_subject = word == "case" or (in_subject and word != "when")
        depth += token.endswith("(") + (word == "case") - (word in (")", "end"))
        if depth > MAX_DEPTH or (word == "when" and words.count(word) > MAX_BRANCHES):
            raise ExpressionError(_TOO_LARGE)

    def quoted(found: re.Match[str]) -> str:
        word = found[0].lower()
        is_name = _NAMES.fullmatch(word) or (word == "end" and "case" not in words)
        return f'"{found[0]}"' if is_name else found[0]

    return _TOKEN.sub(quoted, text)


@lru_cache(maxsize=2)
def _select(statement: str) -> dict[str, Any]:
    import duckdb

    settings: dict[str, Any] = {
        "enable_external_access": False,
        "autoload_known_extensions": False,
        "autoinstall_known_extensions": False,
        "threads": 1,
    }
    try:
        with duckdb.connect(config=settings) as database:
            rows = database.execute("SELECT json_serialize_sql(?)", [statement]).fetchall()
        tree = json.loads(rows[0][0])
    except RecursionError:
        raise ExpressionError(_TOO_LARGE) from None
    if tree["error"]:
        raise ExpressionError(f"it cannot be read: {tree['error_message'][:200]}. {_QUOTES}")
    if len(tree["statements"]) != 1 or "select_list" not in tree["statements"][0]["node"]:
        raise ExpressionError(f"it is not one expression. {_ONLY_COLUMNS}")
    node: dict[str, Any] = tree["statements"][0]["node"]
    return node


def _term(node: dict[str, Any], depth: int) -> Term:
    def terms(*nodes: dict[str, Any]) -> tuple[Term, ...]:
        return tuple(_term(child, depth + 1) for child in nodes)

    if depth > MAX_DEPTH:
        raise ExpressionError(_TOO_LARGE)
    if node.get("alias"):
        raise ExpressionError(f"an operator is missing before {shown(node['alias'])}. {_QUOTES}")
    match form := node["type"]:
        case "COLUMN_REF":
            return Term("column", value=".".join(node["column_names"]))
        case "VALUE_CONSTANT":
            return _literal(node["literal"]["kind"], node["literal"].get("text", ""))
        case "CONJUNCTION_AND" | "CONJUNCTION_OR":
            return _condition(form.removeprefix("CONJUNCTION_").lower(), *terms(*node["children"]))
        case "OPERATOR_NOT":
            return _condition("not", *terms(*node["children"]))
        case "OPERATOR_IS_NULL":
            return _condition("null", *terms(*node["children"]))
        case "OPERATOR_IS_NOT_NULL":
            return _condition("not", _condition("null", *terms(*node["children"])))
        case "COMPARE_IN":
            return _among(*terms(*node["children"]))
        case "COMPARE_NOT_IN":
            return _condition("not", _among(*terms(*node["children"])))
        case "COMPARE_BETWEEN":
            value, low, high = terms(node["input"], node["lower"], node["upper"])
            above = _condition("greater_equal", value, low)
            return _condition("and", above, _condition("less_equal", value, high))
        case "COMPARE_NOTEQUAL":
            return _condition("not", _compare("equal", *terms(node["left"], node["right"])))
        case "COMPARE_NOT_DISTINCT_FROM":
            return _same(*terms(node["left"], node["right"]))
        case "COMPARE_DISTINCT_FROM":
            return _condition("not", _same(*terms(node["left"], node["right"])))
        case _ if form in _COMPARISONS:
            return _compare(_COMPARISONS[form], *terms(node["left"], node["right"]))
        case "OPERATOR_COALESCE":
            return Term("coalesce", terms(*node["children"]))
        case "CASE_EXPR":
            pairs = (c[part] for c in node["case_checks"] for part in ("when_expr", "then_expr"))
            return Term("case", terms(*pairs, node["else_expr"]))
        case "OPERATOR_CAST" if not node["try_cast"]:
            return _cast(node["type_expr"], *terms(node["child"]))
        case "FUNCTION" if _is_plain_call(node):
            arguments = terms(*(argument["expression"] for argument in node["arguments"]))
            return _call(node["function_name"].lower(), arguments)
    what = {"FUNCTION": "this form of call", "OPERATOR_CAST": "TRY_CAST", "STAR": "*"}
    name = what.get(form, node["class"].lower().replace("_", " "))
    raise ExpressionError(f"{name} is not allowed. {_ONLY_COLUMNS}")


def _is_plain_call(node: dict[str, Any]) -> bool:
    return not (
        any(node.get(extra) for extra in ("distinct", "filter", "export_state"))
        or node["order_bys"].get("orders")
        or len(node["qualified_name"]["path"]) != 1
        or any(argument.get("name") for argument in node["arguments"])
    )


def _literal(form: str, text: str) -> Term:
    if form == "NULL_LITERAL":
        return _NULL
    if form == "BOOLEAN":
        return Term("literal", value=text.lower() == "true", kind=FLAG)
    if form == "STRING" and len(text) <= MAX_LITERAL:
        return Term("literal", value=text)
    if form not in ("INTEGER", "NUMERIC") or not re.fullmatch(r"[-+\d._eE]+", text):
        raise ExpressionError(
            f"{shown(text)} is neither a decimal number nor text of up to {MAX_LITERAL} characters."
        )
    if abs(value := float(text)) > LARGEST:
        raise ExpressionError(f"{shown(text)} is not within ±{LARGEST:g}.")
    if form == "INTEGER" and abs(value) >= EXACT_FLOATS:
        raise ExpressionError(
            f"{shown(text)} has too many digits to be exact. Put an id in single quotes, and "
            "write a large number as 1.5e18."
        )
    return Term("literal", value=value, kind=NUMBER)


def _condition(operation: str, *operands: Term) -> Term:
    return Term(operation, operands, kind=FLAG)


def _compare(operation: str, left: Term, right: Term) -> Term:
    if operation == "equal" and "" in (left.quoted, right.quoted):
        return _condition("null", right if left.quoted == "" else left)
    return _condition(operation, left, right)


def _among(value: Term, *options: Term) -> Term:
    if all(option.operation == "literal" and option.value not in (None, "") for option in options):
        kinds = dict.fromkeys(option.kind for option in options)
        groups = ([option for option in options if option.kind is kind] for kind in kinds)
        return _condition("or", *(_condition("in", value, *group) for group in groups))
    return _condition("or", *(_compare("equal", value, option) for option in options))


def _same(left: Term, right: Term) -> Term:
    both_null = _condition("and", _condition("null", left), _condition("null", right))
    return Term("coalesce", (_compare("equal", left, right), both_null))


def _cast(target: dict[str, Any], value: Term) -> Term:
    name = str(target.get("type_name")).lower()
    if name == "date":
        return _call("date", (value,))
    if name in ("integer", "int", "bigint", "smallint"):
        return _call("round", (value,))
    if name not in _CASTS or target.get("children"):
        raise ExpressionError(
            "a cast is to DOUBLE, INTEGER, BOOLEAN, VARCHAR, DATE or TIMESTAMP, with no size."
        )
    return Term("cast", (value,), kind=_CASTS[name])


def _is_doubtful_base(base: Term) -> bool:
    if base.operation == "call":
        return base.value == "power" or (base.value == "-" and len(base.operands) == 1)
    return isinstance(base.value, float) and base.value < 0


def _call(name: str, arguments: tuple[Term, ...]) -> Term:
    if name in ("!~~", "!~~*"):
        return _condition("not", _call(name[1:], arguments))
    if name in ("^", "**") and _is_doubtful_base(arguments[0]):
        raise ExpressionError(
            "SQL and mathematics read -x^2 and a^b^c differently. Write it with power, as in "
            "-power(x, 2) or power(-x, 2)."
        )
    if name == "if" and len(arguments) == 3:
        return Term("case", arguments)
    if name == "nullif" and len(arguments) == 2:
        return Term("case", (_compare("equal", *arguments), _NULL, arguments[0]))
    if name == "date_part" and arguments:
        part = (arguments[0].quoted or "").lower()
        if _SYNONYMS.get(part, part) not in TIME_PARTS:
            raise ExpressionError(f"the parts of a time are {', '.join(TIME_PARTS)}.")
        return _call(part, arguments[1:])
    if name in ("if", "nullif"):
        raise ExpressionError("write if(condition, a, b) or nullif(a, b).")
    if name == "log":
        raise ExpressionError("log has different bases in different systems. Write ln or log10.")
    if not (function := FUNCTIONS.get(name := _SYNONYMS.get(name, name))):
        known = sorted({*filter(str.isidentifier, FUNCTIONS), "coalesce", "if", "nullif"})
        raise ExpressionError(
            f"there is no function or operator {shown(name)}. {_ONLY_COLUMNS} The functions are "
            f"{', '.join(known)}."
        )
    most = MAX_TERMS if function.folds else len(function.takes)
    if not len(function.takes) - function.optional <= len(arguments) <= most:
        raise ExpressionError(f"{name} cannot take {len(arguments)} argument(s).")
    for place, (takes, given) in enumerate(zip(function.takes, arguments, strict=False), 1):
        if takes is str and given.quoted is None:
            raise ExpressionError(f"argument {place} of {name} must be text in single quotes.")
        is_whole = isinstance(given.value, float) and given.value % 1 == 0
        if takes is int and not (is_whole and abs(given.value) < 2**30):
            raise ExpressionError(f"argument {place} of {name} must be a whole number, such as 2.")
    return Term("call", arguments, name, function.gives)
