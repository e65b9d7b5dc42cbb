"""Editing the lines of an .inp file. The toolkit's own writer would round the numbers and drop the comments."""

import re
from collections.abc import Container, Iterable, Iterator

from formulations.common.errors import InputError

_FIRST_TOKEN = re.compile(r'[ \t]*"?([^ \t;"]+)')
_FREE_TEXT = ("", "TITL", "LABE", "BACK", "TAGS")


def split_tokens(line: str) -> list[str]:
    return [token.strip('"') for token in re.findall(r'"[^"]*"|[^ \t]+', line.partition(";")[0])]


def _pad_quoted(line: str) -> str:
    """After a quoted name EPANET loses count, and reads on past the line's end. So blanks must follow there."""
    words, _, comment = line.removesuffix("\r").partition(";")
    if '"' not in words:
        return line
    return f"{words};{' ' * len(words)}{comment.lstrip()}" + "\r" * line.endswith("\r")


def join_tokens(*tokens: str | float) -> str:
    return _pad_quoted(" " + " ".join(f'"{token}"' if " " in str(token) else str(token) for token in tokens))


class Lines:
    """EPANET reads a section that comes twice, and the later of two settings counts. So additions go last."""

    def __init__(self, text: str) -> None:
        self._lines = text.split("\n")
        self._added = list[str]()
        self._rows: dict[str, list[int]] = {}
        self._end = len(self._lines)
        section = ""
        for row, line in enumerate(self._lines):
            first = match[1].upper() if (match := _FIRST_TOKEN.match(line)) else ""
            if first.startswith("[END"):
                self._end = row
                break
            if first.startswith("["):
                section = first[1:5]
            elif first:
                self._rows.setdefault(section, []).append(row)
                if section not in _FREE_TEXT:
                    self._lines[row] = _pad_quoted(line)

    def __str__(self) -> str:
        return "\n".join([*self._lines[: self._end], *self._added, *self._lines[self._end :]])

    def entries(self, section: str) -> Iterator[tuple[int, list[str]]]:
        """The row and the tokens of each line that is not a comment."""
        return (
            (row, tokens)
            for row in self._rows.get(section[:4], ())
            if (tokens := split_tokens(self._lines[row]))
        )

    def count(self, section: str) -> int:
        return len(self._rows.get(section[:4], ()))

    def replace(self, row: int, *tokens: str | float) -> None:
        _, mark, comment = self._lines[row].partition(";")
        self._lines[row] = join_tokens(*tokens) + f" {mark}{comment}".rstrip()

    def comment_out(self, rows: Iterable[int]) -> None:
        for row in rows:
            self._lines[row] = ";" + self._lines[row]

    def clear(self, section: str) -> None:
        self.comment_out(row for row, _ in self.entries(section))

    def add(self, section: str, lines: Iterable[str]) -> None:
        if listed := list(lines):
            self._added += [f"[{section}]", *listed, ""]


def _free_from_rule(lines: Lines, rule: list[tuple[int, list[str]]], links: Container[str]) -> None:
    branches: dict[str, list[tuple[int, list[str]]]] = {}
    for row, tokens in rule:
        keyword = tokens[0].upper()
        if keyword in ("THEN", "ELSE") or (keyword == "AND" and branches):
            branches.setdefault(list(branches)[-1] if keyword == "AND" else keyword, []).append((row, tokens))
    kept = {word: [a for a in actions if a[1][2] not in links] for word, actions in branches.items()}
    if not any(kept.values()):
        lines.comment_out(row for row, _ in rule)
        return
    if not kept["THEN"]:
        raise InputError(
            f"rule {rule[0][1][-1]} sets only pumps if it holds, and other links if it does not; "
            "split it in two, so that the pumps' part can give way to the schedule"
        )
    for keyword, actions in branches.items():
        lines.comment_out(action[0] for action in actions if action not in kept[keyword])
        if kept[keyword]:
            row, tokens = kept[keyword][0]
            lines.replace(row, keyword, *tokens[1:])


def free_links(lines: Lines, links: Container[str]) -> None:
    """Remove the patterns, controls and actions of rules that would compete with a schedule for these links."""
    for row, tokens in lines.entries("PUMPS"):
        pairs = list(zip(tokens[3::2], tokens[4::2], strict=False))
        others = [pair for pair in pairs if not pair[0].upper().startswith("PATT")]
        if tokens[0] in links and len(others) < len(pairs):
            lines.replace(row, *tokens[:3], *(token for pair in others for token in pair))
    lines.comment_out(row for row, tokens in lines.entries("CONTROLS") if tokens[1] in links)
    rules: list[list[tuple[int, list[str]]]] = []
    for row, tokens in lines.entries("RULES"):
        if tokens[0].upper() == "RULE" or not rules:
            rules.append([])
        rules[-1].append((row, tokens))
    for rule in rules:
        _free_from_rule(lines, rule, links)
