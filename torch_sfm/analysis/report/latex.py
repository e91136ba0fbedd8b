"""Plain text as LaTeX that any engine compiles, with no package. No text can become a command."""

import re
import unicodedata

SIGNATURE = "% Written by torch-sfm. Include it with \\input."

_TEXT = {
    **{character: "\\" + character for character in "#$%&_"},
    "{": r"$\{$",
    "}": r"$\}$",
    "\\": r"$\backslash$",
    "^": r"\^{}",
    "~": r"\~{}",
    '"': r"\texttt{\char34}",
    # In braces, these form no ligature, and are not taken for an option of the line break before them.
    **{character: "{" + character + "}" for character in "[]*`'"},
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "…": r"\ldots{}",
    "–": "--",
}
_MATHEMATICS = {
    **{character: character for character in "<>|"},
    **{"−": "-", "′": "'", "½": r"\frac12", "⟨": r"\langle", "⟩": r"\rangle", "→": r"\to", "∝": r"\propto"},
    **{"·": r"\cdot", "×": r"\times", "±": r"\pm", "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx"},
    **{"∂": r"\partial", "∫": r"\int", "∞": r"\infty", "†": r"\dagger", "√": r"\surd", "φ": r"\varphi"},
}
_GREEK = "αβγδεζηθικλμνξπρστυχψωΓΔΘΛΞΠΣΥΦΨΩ"  # the letters that have a command
_ACCENTS = {  # as text, and as mathematics
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0308": ('"', "ddot"),
    "\u030c": ("v", "check"),
}
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def greek_name(letter: str) -> str:
    """Return "chi" for χ, and "Delta" for Δ. Any other character stays as it is."""
    if letter not in _GREEK + "φ":
        return letter
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return name.capitalize() if letter.isupper() else name


def _symbol(character: str) -> str | None:
    """Return a character in the mode of mathematics, or None if it is text."""
    if character in _GREEK:
        return "\\" + greek_name(character)
    kind, _, code = unicodedata.decomposition(character).partition(" ")
    if kind in _SCRIPTS and " " not in code:
        plain = chr(int(code, 16))
        if inner := plain if plain.isascii() else _MATHEMATICS.get(plain):
            return "{}" + _SCRIPTS[kind] + "{" + inner + "}"
    return _MATHEMATICS.get(character)


def _letter(character: str, accent: str) -> str:
    if symbol := _symbol(character):
        return f"$\\{_ACCENTS[accent][1]}{{{symbol}}}$" if accent else f"${symbol}$"
    if character.isspace():
        return " "
    if character in _TEXT:
        return _TEXT[character]
    if not (character.isascii() and character.isprintable()):
        return f"{{[}}U+{ord(character):04X}{{]}}"  # pdfLaTeX has no glyph for it
    return f"\\{_ACCENTS[accent][0]}{{{character}}}" if accent else character


def as_latex(text: str) -> str:
    """Return LaTeX that prints the text."""
    parts = [each if each in _MATHEMATICS else unicodedata.normalize("NFD", each) for each in text]
    letters = re.findall(f"(.)([{''.join(_ACCENTS)}]?)", "".join(parts), flags=re.DOTALL)
    latex = "".join(_letter(*letter) + "\0" for letter in letters)
    latex = re.sub(r"(?<!\\)\$\0\$", " ", latex)  # neighbouring symbols share one formula
    return latex.replace("-\0-", "-{}-").replace("\0", "")
