"""Each line of stated_limits.txt: the page still has those words, and the source has those numbers."""

import re

import pytest

from harness.paths import ROOT, SUITE

NUMBERS = {"a": 1, "an": 1, "each": 1, "two": 2, "twice": 2, "three": 3, "third": 3, "four": 4, "five": 5}
NUMBERS |= {"six": 6, "sixth": 6, "eight": 8, "ten": 10}
UNITS = {"": 1, "byte": 1, "kb": 1 << 10, "mb": 1 << 20, "gb": 1 << 30, "ms": 0.001, "s": 1, "second": 1}
UNITS |= {"min": 60, "minute": 60, "h": 3600, "hour": 3600, "day": 86_400, "week": 604_800}
DURATIONS = {"millis": 0.001, "secs": 1, "mins": 60, "hours": 3600}
FUNCTIONS = {f"from_{name}": lambda count, unit=unit: count * unit for name, unit in DURATIONS.items()}
FUNCTIONS |= {"minutes": FUNCTIONS["from_mins"], "hours": FUNCTIONS["from_hours"]}
FUNCTIONS |= {"len": len, "sum": sum, "round": round}


def read_table():
    pages = {}
    for line in (SUITE / "stated_limits.txt").read_text().splitlines():
        if line.startswith("["):
            rows = pages[line.strip("[]")] = []
        elif line and not line.startswith("#"):
            words, source = line.split("  =>  ")
            rows.append((words, *source.split(": ", 1)))
    return pages


TABLE = read_table()


def quantity(words):
    number, _, unit = words.lower().partition(" ")
    count = NUMBERS.get(number) or float(number.replace(",", ""))
    return count * UNITS[unit if unit in UNITS else unit.removesuffix("s")]


class Source:
    """A file's constants by name, and those of limits.rs, which many files import."""

    def __init__(self, path):
        self.text = " ".join((ROOT / path).read_text().split())

    def __getitem__(self, name):
        if name in FUNCTIONS:
            return FUNCTIONS[name]
        for text in (self.text, (ROOT / "shared/domain/src/limits.rs").read_text()):
            if found := re.search(rf"const {name}(?::[^=]+| )= (\[.*?\]|[^;]+);", text):
                return self.evaluate(found[1])
        raise LookupError(f"there is no constant {name}")

    def evaluate(self, code):
        """Rust's arithmetic on constants is Python's, but for paths, ranges and `[item; count]`."""
        code = re.sub(r"\w+::", "", code)
        code = re.sub(r"\.\.=?", ",", code)
        code = re.sub(r"\[(\w+); (\w+)\]", r"[\1] * \2", code)
        return eval(code, {"__builtins__": {}}, self)

    def find(self, pattern):
        if not (found := re.search(pattern, self.text)):
            raise LookupError("the code is not there")
        return [self.evaluate(code) for code in found.groups()]

    def numbers(self, where):
        if where.startswith("--"):
            field = where[2:].replace("-", "_")
            return self.find(rf"default_value_t = (\w+)[^#]*?\)\] (?:pub\S* )?{field}:")
        if where.startswith("`"):
            return self.find(r"((?:[\w:. *]|\([\w *]+\))+?)".join(map(re.escape, where[1:-1].split("{}"))))
        values = self.evaluate(f"[{where}]")
        return [number for value in values for number in (value if isinstance(value, list | tuple) else [value])]


def fault(page_text, words, path, where):
    if not re.search(rf"(?<![\d,]){re.escape(re.sub('[{}]', '', words))}(?!,?\d)", page_text):
        return "the page does not say this"
    try:
        in_code = Source(path).numbers(where)
    except (LookupError, FileNotFoundError) as error:
        return f"{path}: {error}"
    stated = [quantity(each) for each in re.findall(r"\{(.*?)\}", words)]
    return None if in_code == pytest.approx(stated) else f"the page has {stated}, and {path} has {in_code}"


def text_of(page):
    """On one line, and with each link as its words."""
    return " ".join(re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", (ROOT / page).read_text()).split())


@pytest.mark.parametrize("page", TABLE)
def test_the_page_agrees_with_the_code(page):
    text = text_of(page)

    assert [f"{row[0]}: {found}" for row in TABLE[page] if (found := fault(text, *row))] == []


def test_a_change_on_either_side_is_noticed():
    source = ("shared/domain/src/limits.rs", "KB")

    assert fault("up to 1,024 bytes.", "up to {1,024 bytes}", *source) is None
    assert "does not say" in fault("up to 1,024,000.", "up to {1,024}", *source)
    assert "has [1024]" in fault("up to 2 KB.", "up to {2 KB}", *source)
