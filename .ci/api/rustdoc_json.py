"""Reads one crate's rustdoc JSON, and finds the items that its users can name."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# A value in the format of the `rustdoc-types` crate.
Json = Any


def tagged(value: Json) -> tuple[str, Json]:
    """Splits one of the format's enums into its variant and its content."""
    if isinstance(value, str):
        return value, None
    [(variant, content)] = value.items()
    return variant, content


def is_hidden(item: Json) -> bool:
    return {"other": "#[doc(hidden)]"} in item["attrs"]


def is_promised(item: Json) -> bool:
    """Variants and the items of traits have the visibility `default`, which is their parent's."""
    return item["visibility"] in ("public", "default") and not is_hidden(item)


class Crate:
    def __init__(self, file: Path) -> None:
        document = json.loads(file.read_text())
        self.index: dict[str, Json] = document["index"]
        self.paths: dict[str, Json] = document["paths"]
        self.root: Json = self.item(document["root"])

    def item(self, item_id: int) -> Json:
        return self.index[str(item_id)]

    def definition(self, item_id: int) -> str | None:
        """The path at which an item of any crate is defined. It may lead through private modules."""
        summary = self.paths.get(str(item_id))
        return "::".join(summary["path"]) if summary else None

    def exports(self) -> Iterator[tuple[str, Json]]:
        """Each public path and its item. A re-export from another crate is a `use` item."""
        return self._exports(self.root["name"], self.root)

    def _exports(self, path: str, module: Json) -> Iterator[tuple[str, Json]]:
        for item in map(self.item, module["inner"]["module"]["items"]):
            kind, content = tagged(item["inner"])
            if kind == "impl" or not is_promised(item):
                continue
            if kind != "use":
                yield from self._export(f"{path}::{item['name']}", item)
                continue
            # The index also has copies of some foreign traits, under other crate ids than 0.
            original = self.index.get(str(content["id"]))
            if original is None or original["crate_id"] != 0:
                yield f"{path}::{content['name']}", item
            elif content["is_glob"]:
                yield from self._exports(path, original)
            elif not is_hidden(original):
                yield from self._export(f"{path}::{content['name']}", original)

    def _export(self, path: str, item: Json) -> Iterator[tuple[str, Json]]:
        yield path, item
        if "module" in item["inner"]:
            yield from self._exports(path, item)

    def impls(self) -> Iterator[Json]:
        """The crate's visible `impl` items, without those that another crate's blanket gives."""
        for item in self.index.values():
            impl = item["inner"].get("impl")
            if impl and item["crate_id"] == 0 and not impl["blanket_impl"] and not is_hidden(item):
                yield impl
