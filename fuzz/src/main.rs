//! Fuzzes the target that `TARGET` names. Its examples go into the corpus first.

#![no_main]

use std::sync::LazyLock;

use covenant_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("TARGET").unwrap_or_default();
    let names = || TARGETS.map(|target| target.name).join(", ");
    TARGETS
        .iter()
        .find(|target| target.name == name)
        .unwrap_or_else(|| panic!("set TARGET to one of {}", names()))
});

libfuzzer_sys::fuzz_target!(
    init: {
        let argument = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
        let corpus = std::path::PathBuf::from(argument.unwrap_or_default());
        if corpus.is_dir() {
            for (number, example) in (TARGET.examples)().into_iter().enumerate() {
                std::fs::write(corpus.join(format!("example-{number}")), example).expect("the corpus is writable");
            }
        }
    },
    |data: &[u8]| {
        (TARGET.parse)(data);
    }
);
