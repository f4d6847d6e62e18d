"""Spells types and signatures in one way, however the source spells them.

A type goes by its public path, `Self` by its type, and a generic parameter by its position.
Parameters have no names, and all bounds are sorted into the `where` clause.
"""

from dataclasses import dataclass, field, replace

from rustdoc_json import Crate, Json, tagged

OWN_CRATES = "covenant_"
STANDARD_CRATES = ("core", "alloc", "std")
# These names are shared by several items of the standard library, so they keep their modules.
AMBIGUOUS = ("Error", "Write", "Iter", "IntoIter", "Entry")


@dataclass(frozen=True)
class Spelling:
    crate: Crate
    # The public path of each of the workspace's items, by the path of its definition.
    names: dict[str, str]
    # What `Self` and each generic parameter in scope is spelled as.
    scope: dict[str, str] = field(default_factory=dict)

    def within(self, generics: Json) -> "Spelling":
        """Brings an item's generic parameters into scope."""
        scope = dict(self.scope)
        for parameter in named_parameters(generics):
            prefix = "'l" if "lifetime" in parameter["kind"] else "T"
            position = len(scope.keys() - {"Self"})
            scope[parameter["name"]] = f"{prefix}{position}"
        return replace(self, scope=scope)

    def with_self(self, spelled: str) -> "Spelling":
        return replace(self, scope={**self.scope, "Self": spelled})

    def local(self, path: str) -> str:
        return path.removeprefix(f"{self.crate.root['name']}::")

    def name(self, item_id: int, written: str) -> str:
        """An item's name. One of ours that is not promised is marked with `?`."""
        definition = self.crate.definition(item_id)
        if definition is None:
            return f"?{written.rpartition('::')[2]}"
        if definition in self.names:
            return self.local(self.names[definition])
        first, *_, last = definition.split("::")
        if first.startswith(OWN_CRATES):
            return f"?{last}"
        if first in STANDARD_CRATES and last not in AMBIGUOUS:
            return last
        return definition

    def path(self, path: Json) -> str:
        return self.name(path["id"], path["path"]) + self.arguments(path["args"])

    def arguments(self, arguments: Json) -> str:
        if arguments is None:
            return ""
        kind, content = tagged(arguments)
        if kind == "parenthesized":
            return f"({self.types(content['inputs'])}){self.output(content['output'])}"
        # Lifetimes that may be left out are left out.
        spelled = [text for text in map(self.argument, content["args"]) if text != "'_"]
        spelled += sorted(map(self.constraint, content["constraints"]))
        return f"<{', '.join(spelled)}>" if spelled else ""

    def argument(self, argument: Json) -> str:
        kind, content = tagged(argument)
        if kind == "type":
            return self.type(content)
        return self.parameter(content["expr"] if kind == "const" else content)

    def parameter(self, name: str) -> str:
        return self.scope.get(name, name)

    def constraint(self, constraint: Json) -> str:
        kind, content = tagged(constraint["binding"])
        if kind == "equality":
            return f"{constraint['name']} = {self.type(content['type'])}"
        return f"{constraint['name']}: {self.bounds(content)}"

    def bound(self, bound: Json) -> str:
        kind, content = tagged(bound)
        if kind == "outlives":
            return self.parameter(content)
        if kind == "use":
            captured = (self.parameter(tagged(one)[1]) for one in content)
            return f"use<{', '.join(captured)}>"
        relaxed = "maybe " if content["modifier"] == "maybe" else ""
        return relaxed + self.path(content["trait"])

    def bounds(self, bounds: Json) -> str:
        return " + ".join(sorted(map(self.bound, bounds)))

    def types(self, types: Json) -> str:
        return ", ".join(map(self.type, types))

    def output(self, output: Json) -> str:
        return "" if output is None else f" -> {self.type(output)}"

    def type(self, value: Json) -> str:
        kind, content = tagged(value)
        match kind:
            case "resolved_path":
                return self.path(content)
            case "primitive" | "generic":
                return self.parameter(content)
            case "tuple":
                return f"({self.types(content)}{',' if len(content) == 1 else ''})"
            case "slice":
                return f"[{self.type(content)}]"
            case "array":
                return f"[{self.type(content['type'])}; {self.parameter(content['len'])}]"
            case "borrowed_ref":
                elided = content["lifetime"] in (None, "'_")
                lifetime = "" if elided else f"{self.parameter(content['lifetime'])} "
                mutable = "mut " if content["is_mutable"] else ""
                return f"&{lifetime}{mutable}{self.type(content['type'])}"
            case "impl_trait":
                return f"impl {self.bounds(content)}"
            case "dyn_trait":
                bounds = sorted(self.path(one["trait"]) for one in content["traits"])
                if content["lifetime"]:
                    bounds.append(self.parameter(content["lifetime"]))
                return f"dyn {' + '.join(bounds)}"
            case "function_pointer":
                return f"fn{self.call(content['sig'])}"
            case "qualified_path":
                return f"<{self.type(content['self_type'])}>::{content['name']}"
        raise NotImplementedError(f"a type of the kind {kind} cannot be spelled")

    def call(self, signature: Json) -> str:
        """A function's parameters and result."""
        inputs = []
        for name, value in signature["inputs"]:
            if name == "self":
                inputs.append(self.with_self("self").type(value))
            else:
                inputs.append(self.type(value))
        return f"({', '.join(inputs)}){self.output(signature['output'])}"

    def parameters(self, generics: Json) -> str:
        """The list of generic parameters, which must be in scope."""
        spelled = []
        for parameter in named_parameters(generics):
            kind, content = tagged(parameter["kind"])
            text = self.parameter(parameter["name"])
            if kind == "const":
                text = f"const {text}: {self.type(content['type'])}"
            elif kind == "type" and content["default"]:
                text += f" = {self.type(content['default'])}"
            spelled.append(text)
        return f"<{', '.join(spelled)}>" if spelled else ""

    def where(self, generics: Json) -> str:
        clauses = set()
        for parameter in named_parameters(generics):
            _, content = tagged(parameter["kind"])
            bounds = [self.bound(bound) for bound in content.get("bounds", [])]
            bounds += map(self.parameter, content.get("outlives", []))
            clauses |= {f"{self.parameter(parameter['name'])}: {bound}" for bound in bounds}
        for predicate in generics["where_predicates"]:
            content = predicate["bound_predicate"]
            subject = self.type(content["type"])
            clauses |= {f"{subject}: {self.bound(bound)}" for bound in content["bounds"]}
        return f" where {', '.join(sorted(clauses))}" if clauses else ""


def named_parameters(generics: Json) -> list[Json]:
    """Leaves out the parameters that the compiler makes for `impl Trait` arguments."""
    return [
        one for one in generics["params"] if not one["kind"].get("type", {}).get("is_synthetic")
    ]
