//! Checks that `docs/config.md` shows the files that `init` writes. With `UPDATE_DOCS=1` the test
//! rewrites the page.

use covenant_config::{BitcoinConfig, CoordinatorConfig, HttpConfig, SignerConfig};
use covenant_gadget::{NodeConfig, ValidatorConfig};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/config.md");
const HEAD: &str = "# Configs

Every setting with its default, as `init` writes it. One that is commented out has none, and shows an example. An unknown field is an
error. The committee file and the consumer file explain their own fields.
";

#[test]
fn the_config_reference_is_what_init_writes() {
    let http = HttpConfig::default().render();
    let bitcoin = BitcoinConfig::default().render();
    let mut node = NodeConfig::default();
    node.finality = Some(Default::default());
    node.watchtower = Some(Default::default());
    // The sections that several roles share are shown once, at the end.
    let own = |text: String| text.replace(&http, "").replace(&bitcoin, "");
    let parts = [
        ("`signer.toml`", own(SignerConfig::default().render())),
        (
            "`coordinator.toml`",
            own(CoordinatorConfig::for_init().render()),
        ),
        ("`validator.toml`", own(ValidatorConfig::default().render())),
        (
            "`finality.toml` and `watchtower.toml`, each with its own section",
            own(node.render()),
        ),
        (
            "For a coordinator, finality node or watchtower",
            http.clone(),
        ),
        ("For all", bitcoin.clone()),
    ];
    let mut page = HEAD.to_owned();
    for (title, text) in parts {
        page += &format!("\n## {title}\n\n```toml\n{}\n```\n", text.trim());
    }
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(PAGE, &page).unwrap();
    }
    assert!(
        std::fs::read_to_string(PAGE).unwrap() == page,
        "run this test with UPDATE_DOCS=1"
    );
}
