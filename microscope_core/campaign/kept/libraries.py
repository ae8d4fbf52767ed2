"""The installed distributions behind an import name, which need not be theirs: `erfa` comes from pyerfa."""

import re
import sys
from collections import defaultdict
from functools import lru_cache
from importlib import metadata
from pathlib import Path

from attrs import frozen

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_REQUIRED = re.compile(r"[\w.-]+")
# What RECORD lists beside the code, and that differs from one installation to the next.
_INCIDENTAL = re.compile(r"^\.\./|\.dist-info/|\.pyc,")


@frozen
class Library:
    """identity: its distributions' names and versions, and the hashes of their files as they were installed.

    needs: the import names of the distributions that they require.
    """

    identity: str
    needs: frozenset[str]


def in_library_folder(path: Path) -> bool:
    return not _LIBRARY_FOLDERS.isdisjoint(path.parts)


@frozen
class Libraries:
    """providers: the distributions of each import name. provided: the reverse."""

    providers: dict[str, set[str]]
    provided: dict[str, set[str]]

    def behind(self, name: str) -> Library | None:
        """None if no distribution owns that import name."""
        identity, needs = [], set()
        for provider in sorted(self.providers.get(name, ())):
            for found in [*metadata.distributions(name=provider)][:1]:
                record = (found.read_text("RECORD") or "").splitlines()
                identity += [provider, found.version, *sorted(line for line in record if not _INCIDENTAL.search(line))]
                for need in (need for need in found.requires or () if "extra" not in need.partition(";")[2]):
                    needs |= self.provided.get(_normalised(_REQUIRED.findall(need)[0]), set())
        return Library("\n".join(identity), frozenset(needs)) if identity else None


def installed_libraries() -> Libraries:
    """Listing them is slow, so it is done again only when a distribution has come or gone."""
    return _listed(tuple(info for folder in sys.path for info in sorted(Path(folder).glob("*-info"))))


@lru_cache(maxsize=1)
def _listed(infos: tuple[Path, ...]) -> Libraries:
    providers, provided = defaultdict(set), defaultdict(set)
    for name, distributions in metadata.packages_distributions().items():
        for distribution in map(_normalised, filter(None, distributions)):
            if name.isidentifier() and name != "__pycache__":
                providers[name].add(distribution)
                provided[distribution].add(name)
    return Libraries(dict(providers), dict(provided))


def _normalised(distribution: str) -> str:
    return re.sub(r"[-_.]+", "-", distribution).lower()
