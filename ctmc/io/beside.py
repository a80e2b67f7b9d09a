"""Find and read the files that annotate a chain's file: those beside it, of the same stem."""

import re
from pathlib import Path

import numpy as np

from ctmc.errors import InputError
from ctmc.io.annotations import read_sections
from ctmc.io.arrays import read_npy
from ctmc.io.contents import Contents
from ctmc.io.packing import ENDING
from ctmc.io.text import open_text

_SECTIONS = {
    "sta": "states",
    "lab": "labels",
    "srew": "state rewards",
    "trew": "transition rewards",
}


def split_name(path: Path) -> tuple[str, str]:
    """The stem and the extension in lower case, past any `.gz` or the like."""
    name = Path(re.sub(rf"(?i)(?<=.)(?:\.tar)?{ENDING}$", "", path.name))
    return name.stem, name.suffix.lower()


def annotation_files(folder: Path, stem: str) -> list[tuple[Path, str, int]]:
    """Each file's path and extension, and the number of its reward: `m.srew`, or `m1.srew`."""
    chains = _chains(folder)
    pattern = re.compile(
        rf"{re.escape(stem)}([1-9]\d?)?\.(?i:(sta|lab|srew|trew|rewards)(?:{ENDING})?)"
    )
    found: dict[tuple[int, str], Path] = {}
    for path in _listing(folder):
        if match := pattern.fullmatch(path.name):
            number, extension = int(match[1] or 0), match[2].lower()
            if not number or (extension.endswith("rew") and f"{stem}{number}" not in chains):
                found.setdefault((number, extension), path)
    return [(path, extension, number) for (number, extension), path in sorted(found.items())]


def read_annotations(path: Path, contents: Contents) -> None:
    """Add the variables, labels and rewards that lie beside a .tra file."""
    stem = split_name(path)[0]
    files = annotation_files(path.parent, stem)
    if not files and contents.counted and "." in stem:
        # m.exact.tra shares the files of m.tra, if that is another export of the same chain.
        base = stem.rpartition(".")[0]
        original = _chains(path.parent).get(base)
        if original is None or _size_line(original) == _size_line(path):
            files = annotation_files(path.parent, base)
    names = _reward_names(files)
    for file, extension, number in files:
        if extension == "rewards":
            continue
        with open_text(file) as text:
            if not text.peek():
                text.notes.append(f"{file.name} is empty, and adds nothing.")
            read_sections(text, contents, _SECTIONS[extension], names.get(number, str(number)))
        contents.notes += text.notes
    if files:
        contents.notes.append(f"Also read: {', '.join(file.name for file, _, _ in files)}.")


def read_reward_vector(path: Path, contents: Contents) -> None:
    """Add the reward in `m.reward.npy`, if that lies beside the matrix `m.npz`."""
    file = path.with_name(f"{split_name(path)[0]}.reward.npy")
    if file.is_file():
        values = read_npy(file)
        if values.shape != (contents.size,) or values.dtype.kind not in "biuf":
            raise InputError(f"{file} must hold a number for each of {contents.size:,} states.")
        contents.rewards.setdefault("reward", values.astype(np.float64))
        contents.notes.append(f"Also read: {file.name}.")


def _reward_names(files: list[tuple[Path, str, int]]) -> dict[int, str]:
    """The name of each numbered reward. Storm's files hold no names, so we list them apart."""
    for path in (path for path, extension, _ in files if extension == "rewards"):
        with open_text(path) as text:
            names = [line.strip() for line in text if line.strip()]
        return dict(enumerate(names, 1)) | {0: names[0] if names else "reward"}
    return {0: "reward"}


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except PermissionError:
        return []


def _chains(folder: Path) -> dict[str, Path]:
    names = ((split_name(path), path) for path in _listing(folder))
    return {stem: path for (stem, extension), path in names if extension == ".tra"}


def _size_line(path: Path) -> list[str]:
    with open_text(path) as text:
        text.skip_comments("#")
        return text.peek().split()
