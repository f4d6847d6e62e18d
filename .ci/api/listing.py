"""Lists what each crate promises, one claim to a line.

A compatible change only adds lines. For example, `const fn` has a line beside the signature's,
and an exhaustive enum has a line that names all of its variants.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from rustdoc_json import Crate, Json, is_promised, tagged
from spelling import Spelling

IMPLEMENTS = " implements "
# The compiler implements these, and no stable program can name them.
UNSTABLE_TRAITS = ("Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin")


class Listing:
    """The promises of a workspace. An item with several public paths goes by a `preferred` one."""

    def __init__(self, documents: dict[str, Path], preferred: set[str]) -> None:
        crates = {name: Crate(file) for name, file in documents.items()}
        self.names = public_names(list(crates.values()), preferred)
        self.lines = {
            name: set(crate_lines(Spelling(crate, self.names))) for name, crate in crates.items()
        }


def public_names(crates: list[Crate], preferred: set[str]) -> dict[str, str]:
    candidates = defaultdict(list)
    for crate in crates:
        for path, item in crate.exports():
            definition = crate.definition(item["id"])
            if definition and "use" not in item["inner"]:
                candidates[definition].append(path)
    return {
        definition: min(paths, key=lambda path: (path not in preferred, len(path), path))
        for definition, paths in candidates.items()
    }


def render(lines: set[str]) -> str:
    """A snapshot's text, in which each type's traits share a line."""
    traits = defaultdict(list)
    others = []
    for line in sorted(lines):
        subject, found, trait = line.partition(IMPLEMENTS)
        if found and " where " not in trait:
            traits[subject].append(trait)
        else:
            others.append(line)
    merged = [f"{subject}{IMPLEMENTS}{' + '.join(names)}" for subject, names in traits.items()]
    return "".join(f"{line}\n" for line in sorted(others + merged))


def crate_lines(spell: Spelling) -> Iterator[str]:
    for path, item in spell.crate.exports():
        yield from item_lines(spell, spell.local(path), item)
    for impl in spell.crate.impls():
        yield from impl_lines(spell, impl)


def item_lines(spell: Spelling, path: str, item: Json) -> Iterator[str]:
    kind, content = tagged(item["inner"])
    match kind:
        case "module" | "macro":
            yield f"{path}: {kind}"
        case "use":
            yield f"{path}: use {spell.name(content['id'], content['source'])}"
        case "constant" | "assoc_const":
            yield f"{path}: const {spell.type(content['type'])}"
        case "static":
            yield f"{path}: static {spell.type(content['type'])}"
        case "function":
            yield from function_lines(spell, path, content)
        case "type_alias" | "assoc_type":
            spell = spell.within(content["generics"])
            value = f" = {spell.type(content['type'])}" if content["type"] else ""
            bounds = f": {spell.bounds(content['bounds'])}" if content.get("bounds") else ""
            yield f"{path}: type{spell.parameters(content['generics'])}{bounds}{value}"
        case "struct" | "enum" | "trait":
            generics = content["generics"]
            spell = spell.within(generics)
            yield f"{path}: {kind}{spell.parameters(generics)}{spell.where(generics)}"
            if kind == "trait":
                yield from trait_lines(spell, path, content)
            else:
                own = spell.with_self(spell.name(item["id"], path))
                yield from (struct_lines if kind == "struct" else enum_lines)(own, path, item)
        case _:
            raise NotImplementedError(f"{path} is a {kind}, which cannot be listed")


def function_lines(spell: Spelling, path: str, function: Json) -> Iterator[str]:
    generics = function["generics"]
    header = function["header"]
    spell = spell.within(generics)
    keywords = "".join(f"{word} " for word in ("async", "unsafe") if header[f"is_{word}"])
    signature = spell.parameters(generics) + spell.call(function["sig"]) + spell.where(generics)
    yield f"{path}: {keywords}fn{signature}"
    if header["is_const"]:
        yield f"{path}: is const"


def struct_lines(spell: Spelling, path: str, item: Json) -> Iterator[str]:
    """The fields of a struct or of a variant."""
    _, content = tagged(item["inner"])
    form, layout = tagged(content["kind"])
    ids = layout["fields"] if isinstance(layout, dict) else layout or []
    fields = [spell.crate.item(field) for field in ids]
    for field in filter(is_promised, fields):
        yield f"{path}.{field['name']}: {spell.type(field['inner']['struct_field'])}"
    if "non_exhaustive" not in item["attrs"] and all(map(is_promised, fields)):
        names = ", ".join(sorted(field["name"] for field in fields))
        if layout is None:
            yield f"{path}: has no fields"
        elif form == "tuple":
            yield f"{path}: has exactly ({names})"
        else:
            yield f"{path}: has exactly {{ {names} }}"


def enum_lines(spell: Spelling, path: str, item: Json) -> Iterator[str]:
    variants = [spell.crate.item(variant) for variant in item["inner"]["enum"]["variants"]]
    for variant in filter(is_promised, variants):
        variant_path = f"{path}::{variant['name']}"
        yield from struct_lines(spell, variant_path, variant)
        if "non_exhaustive" in variant["attrs"]:
            yield f"{variant_path}: variant"
    if "non_exhaustive" not in item["attrs"]:
        # A hidden variant counts here, since a `match` must cover it too.
        yield f"{path}: is exactly {' | '.join(sorted(variant['name'] for variant in variants))}"


def trait_lines(spell: Spelling, path: str, trait: Json) -> Iterator[str]:
    required = sorted(map(spell.bound, trait["bounds"]))
    for member in map(spell.crate.item, trait["items"]):
        kind, content = tagged(member["inner"])
        default = {"function": "has_body", "assoc_const": "value", "assoc_type": "type"}[kind]
        if not content[default]:
            required.append(member["name"])
        if is_promised(member):
            yield from item_lines(spell, f"{path}::{member['name']}", member)
    yield f"{path}: requires exactly {', '.join(sorted(required))}"


def impl_lines(spell: Spelling, impl: Json) -> Iterator[str]:
    spell = spell.within(impl["generics"])
    subject = spell.type(impl["for"])
    spell = spell.with_self(subject)
    trait = spell.path(impl["trait"]) if impl["trait"] else ""
    if "?" in subject + trait or impl["is_negative"] or trait in UNSTABLE_TRAITS:
        return
    condition = spell.where(impl["generics"])
    if trait:
        yield f"{subject}{IMPLEMENTS}{trait}{condition}"
    for member in filter(is_promised, map(spell.crate.item, impl["items"])):
        # The trait fixes the signatures of its functions, but not its associated types.
        if trait and "assoc_type" in member["inner"]:
            yield from item_lines(spell, f"{subject}::({trait})::{member['name']}", member)
        elif not trait and member["visibility"] == "public":
            for line in item_lines(spell, f"{subject}::{member['name']}", member):
                yield line + condition
