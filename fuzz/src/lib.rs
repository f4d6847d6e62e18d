//! Each parser with what its readers then do, and the properties that must hold for any input.

mod chain;
mod files;
mod fixtures;
mod forwarded;
mod history;
mod packing;
mod postgres;
mod sizes;
mod text;
mod timestamps;
mod url;
mod votes;
mod wire;

/// One parser.
#[derive(Clone, Copy)]
pub struct Target {
    /// Its name.
    pub name: &'static str,
    /// Returns whether the input was read as something. A broken property is a panic.
    pub parse: fn(&[u8]) -> bool,
    /// Valid inputs to begin with.
    pub examples: fn() -> Vec<Vec<u8>>,
}

/// All of them.
pub static TARGETS: [Target; 15] = [
    Target {
        name: "wire",
        parse: wire::parse,
        examples: wire::examples,
    },
    Target {
        name: "records",
        parse: chain::parse,
        examples: chain::examples,
    },
    Target {
        name: "package",
        parse: files::package,
        examples: files::packages,
    },
    Target {
        name: "committee",
        parse: files::committee,
        examples: files::committees,
    },
    Target {
        name: "packing",
        parse: packing::parse,
        examples: packing::examples,
    },
    Target {
        name: "forwarded",
        parse: forwarded::parse,
        examples: forwarded::examples,
    },
    Target {
        name: "postgres",
        parse: postgres::parse,
        examples: postgres::examples,
    },
    Target {
        name: "psbt",
        parse: files::psbt,
        examples: files::psbts,
    },
    Target {
        name: "memory",
        parse: history::memory,
        examples: history::memories,
    },
    Target {
        name: "file_kind",
        parse: history::file_kind,
        examples: history::damaged_packages,
    },
    Target {
        name: "url",
        parse: url::parse,
        examples: url::examples,
    },
    Target {
        name: "sizes",
        parse: sizes::parse,
        examples: sizes::examples,
    },
    Target {
        name: "votes",
        parse: votes::parse,
        examples: votes::examples,
    },
    Target {
        name: "timestamps",
        parse: timestamps::parse,
        examples: timestamps::examples,
    },
    Target {
        name: "text",
        parse: text::parse,
        examples: text::examples,
    },
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_is_read_and_nothing_is_not() {
        for Target {
            name,
            parse,
            examples,
        } in TARGETS
        {
            assert!(!parse(&[]), "{name}");
            for (number, example) in examples().iter().enumerate() {
                assert!(parse(example), "{name} {number}");
            }
        }
    }
}
