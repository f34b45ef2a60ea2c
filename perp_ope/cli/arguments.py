"""Command lines that parse, but not as their writer meant."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from typer.core import TyperCommand

from perp_ope.cli.output import warn
from perp_ope.errors import as_flag, spelt
from perp_ope.notices import Notice
from perp_ope.options import OPTIONS, options_of
from perp_ope.options.calling import not_taken

_FORMS = {as_flag(name, None): option.form for name, option in OPTIONS.items()}
_FOR_SEVERAL = {
    "--where": " Join the conditions with AND.",
    "--reward": " Give other outcomes as --metric.",
    "--policies": " For several files, give a folder or a glob in quotes.",
}


class OneValueAFlag(TyperCommand):
    """A command that refuses a flag's second value, which would pass for one more log."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Check the words before they lose their order."""
        sizes = {
            flag: 0 if getattr(option, "is_flag", False) else option.nargs
            for option in self.params
            for flag in (*option.opts, *option.secondary_opts)
        }
        for flag in (word.partition("=")[0] for word in args):
            if flag in _FORMS and flag not in sizes and self.name not in ("serve", "demo"):
                error = not_taken(self.name or "", flag[2:].replace("-", "_"), options_of)
                ctx.fail(spelt(error, as_flag))
        words = list(_words(args, sizes))
        logs = [(flag, word) for flag, word, is_its_value in words if not is_its_value]
        # Any flag may stand before the logs, so long as they do not also stand elsewhere.
        for flag, word in logs if len(dict(logs)) > 1 else ():
            if _FORMS.get(flag) in ("table", "tables"):
                ctx.fail(
                    f"{flag} takes one value, so {word!r} would be read as a LOG. For several "
                    f"files, give a folder or a glob in quotes, as in {flag} 'files/*.csv'."
                )
            if _FORMS.get(flag) in ("columns", "pairs", "texts") and not _could_be_file(word):
                ctx.fail(f"{flag} takes one value. Repeat it, as in {flag} ... {flag} {word}")
        single = {f: sizes[f] for own in self.params if not own.multiple for f in own.opts}
        ctx.meta["overridden"] = list(_overridden(words, single))
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        """Warn with a result's own warnings, so that an error stays one message."""
        if self.name == "serve":  # It has no result.
            warn(ctx.meta.pop("overridden"))
        done = super().invoke(ctx)
        warn(ctx.meta.get("overridden", ()))
        return done


def _overridden(
    words: Sequence[tuple[str, str, bool]], sizes: Mapping[str, int]
) -> Iterator[Notice]:
    """Flags that keep only their last value, which scripts may rely on, and were given others."""
    values = defaultdict(list)
    for flag, word, is_its_value in words:
        if is_its_value and sizes.get(flag):
            values[flag].append(word)
    for flag, given in values.items():
        last = given[-sizes[flag] :]
        if given != last * (len(given) // len(last)):
            message = f"{flag} was given more than once, and only the last one counts."
            yield Notice("option_unused", message + _FOR_SEVERAL.get(flag, ""))


def _words(words: Sequence[str], sizes: Mapping[str, int]) -> Iterator[tuple[str, str, bool]]:
    """Each word that is no flag, with the last flag before it and whether it belongs to that."""
    flag, awaited = "", 0
    for word in words:
        if awaited:
            awaited -= 1
            yield flag, word, True
        elif word.startswith("-") and word != "-":
            flag, joined, value = word.partition("=")
            awaited = max(sizes.get(flag, 0) - bool(joined), 0)
            if joined:
                yield flag, value, True
        else:
            yield flag, word, False


def _could_be_file(word: str) -> bool:
    return word == "-" or any(mark in word for mark in "/*?") or os.path.lexists(word)
