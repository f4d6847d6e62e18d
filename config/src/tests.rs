//! Every kind of file reads the same however it was saved, and a wrong one is refused safely.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bitcoin::Network;
use tempfile::TempDir;

use crate::*;

const COMMITTEE: &str = include_str!("fixtures/committee-1.toml");
const COMMITTEE_2: &str = include_str!("fixtures/committee-2.toml");
const CARD: &str = include_str!("fixtures/card-1.toml");
const G: &str = "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";

fn save(dir: &TempDir, bytes: impl AsRef<[u8]>) -> PathBuf {
    let path = dir.path().join("file");
    replace_file(&path, bytes.as_ref(), Access::Private).unwrap();
    path
}

/// `text` as editors, shells and chat programs leave it.
fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let is_hex = |word: &str| word.len() == 64 && word.chars().all(|c| c.is_ascii_hexdigit());
    let upper = text.split(['"', ' ', '\n']).filter(|word| is_hex(word));
    vec![
        text.into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.replace('\n', "\r").into(),
        format!("```toml\n{text}```\n").into(),
        format!("\n\n{}\n \n", text.replace(' ', "\u{a0}")).into(),
        upper
            .fold(text.to_owned(), |text, word| {
                text.replace(word, &word.to_uppercase())
            })
            .into(),
    ]
}

fn each_saved(text: &str, check: impl Fn(&Path)) {
    let dir = TempDir::new().unwrap();
    for bytes in as_saved(text) {
        check(&save(&dir, bytes));
    }
}

#[test]
fn committee_format_1_has_its_pinned_id_however_it_was_saved() {
    each_saved(COMMITTEE, |path| {
        assert_eq!(
            read_committee(path).unwrap().id().to_string(),
            "4f2f3f458fefc6ab56db35ddc2769a37a02912861315af51c23a81201830b482"
        )
    });
}

#[test]
fn a_rendered_committee_reads_back_the_same() {
    let dir = TempDir::new().unwrap();
    for text in [COMMITTEE, COMMITTEE_2] {
        let committee = read_committee(&save(&dir, text)).unwrap();
        assert_eq!(
            read_committee(&save(&dir, render_committee(&committee))).unwrap(),
            committee
        );
    }
}

#[test]
fn committee_format_2_has_its_pinned_id_however_it_was_saved() {
    each_saved(COMMITTEE_2, |path| {
        assert_eq!(
            read_committee(path).unwrap().id().to_string(),
            "96352fe9226a1443db2bbe41589a41923a5210618deef113d3f46cabc3159f06"
        )
    });
}

#[test]
fn the_defaults_of_committee_format_2_are_pinned_by_the_id_of_a_file_without_its_settings() {
    let dir = TempDir::new().unwrap();
    let path = save(&dir, COMMITTEE.replace("format = 1", "format = 2"));
    assert_eq!(
        read_committee(&path).unwrap().id().to_string(),
        "c8daba3e2a1b8a37a00b6db368a50570b5cb62a23f996d53717e8d699966233a"
    );
}

#[test]
fn a_committee_file_that_does_not_fit_its_format_is_refused_with_the_next_step() {
    let dir = TempDir::new().unwrap();
    let refuses = |text: String, cause: &str| {
        let error = read_committee(&save(&dir, text)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    };
    for name in [
        "roll_call_blocks",
        "roll_call_vbytes",
        "offence_memory_blocks",
    ] {
        let text = COMMITTEE.replace("[fallback]", &format!("[fallback]\n{name} = 600"));
        refuses(
            text,
            &format!("format 1 has no `{name}`; remove it, or set"),
        );
    }
    let edited = |from, to| COMMITTEE_2.replace(from, to);
    refuses(
        edited("format = 2", "format = 3\nnew = 1"),
        "format 3 is not known to this release; upgrade covenant",
    );
    refuses(edited("format = 2", "format = 0"), "format 0 is not known");
    refuses(
        edited("roll_call_blocks", "rollcall_blocks"),
        "line 30: unknown field `rollcall_blocks`",
    );
    refuses(
        edited("sign_blocks = 3", "sign_blocks = 6"),
        "roll_call_blocks must be at least sign_blocks",
    );
}

#[test]
fn card_format_1_reads_however_it_was_saved() {
    each_saved(CARD, |path| {
        let Card::Member(member) = Card::read(path).unwrap() else {
            panic!("a member's card")
        };
        assert_eq!(
            (member.name.as_str(), member.identity.to_string().as_str()),
            (
                "m0",
                "1b84c5567b126440995d3ed5aaba0565d71e1834604819ff9c17f5e9d5dd078f"
            )
        );
    });
    let dir = TempDir::new().unwrap();
    let card = Card::read(&save(&dir, CARD)).unwrap();
    for text in [card.render(), serde_json::to_string(&card).unwrap()] {
        assert_eq!(Card::read(&save(&dir, text)).unwrap(), card);
    }
}

#[test]
fn seed_format_1_yields_its_pinned_identity_however_it_was_saved() {
    each_saved(&format!("covenant-seed-1 {}\n", "ab".repeat(32)), |path| {
        assert_eq!(
            read_seed(path).unwrap().identity().public().to_string(),
            "7baf08ea0939701f4ee35c9f33f0e873cc29a5dfa4e9daf522529774e5f27e24"
        );
    });
}

#[test]
fn a_key_file_is_hex_or_wif_for_the_right_network() {
    for text in [
        format!("{:064}\n", 1),
        "cMahea7zqjxrtgAbB7LSGbcQUr1uX1ojuat9jZodMN87JcbXMTcA\n".to_owned(),
    ] {
        each_saved(&text, |path| {
            assert_eq!(
                read_spending_key(path, Network::Regtest)
                    .unwrap()
                    .public()
                    .to_string(),
                G
            )
        });
    }
    let dir = TempDir::new().unwrap();
    let mainnet = save(&dir, "KwDiBf89QgGbjEhKnhXJuH7LrciVrZi3qYjgd9M7rFU73sVHnoWn");
    assert!(
        read_spending_key(&mainnet, Network::Regtest)
            .err()
            .unwrap()
            .to_string()
            .contains("another network")
    );
}

#[test]
fn no_error_repeats_a_secret_given_in_the_wrong_place() {
    let dir = TempDir::new().unwrap();
    for secret in [
        "1234567890".repeat(6) + "123",
        "cMahea7zqjxrtgAbB7LSGbcQUr1uX1ojuat9jZodMN87JcbXMTcB".into(),
    ] {
        let path = save(&dir, &secret);
        let errors = [
            read_committee(&path).err(),
            Card::read(&path).err(),
            SignerConfig::read(&path).err(),
            read_json::<serde_json::Value>(&path, 1_000).err(),
            read_seed(&path).err(),
            read_spending_key(&path, Network::Regtest).err(),
        ];
        for error in errors {
            assert!(!error.unwrap().to_string().contains(&secret[2..8]));
        }
    }
}

#[test]
fn rendered_configs_mention_every_field_and_read_back_with_paths_resolved() {
    let dir = TempDir::new().unwrap();
    let signer = SignerConfig::default();
    let coordinator = CoordinatorConfig::default();
    for (text, json) in [
        (signer.render(), serde_json::json!(signer)),
        (coordinator.render(), serde_json::json!(coordinator)),
    ] {
        for (name, value) in json.as_object().unwrap() {
            let fields = value
                .as_object()
                .map_or(vec![name], |section| section.keys().collect());
            for field in fields {
                assert!(text.contains(&format!("{field} = ")), "{field}");
            }
        }
    }
    each_saved(&signer.render(), |path| {
        assert_eq!(
            SignerConfig::read(path).unwrap().seed,
            path.with_file_name("seed")
        )
    });
    assert_eq!(
        CoordinatorConfig::read(&save(&dir, coordinator.render()))
            .unwrap()
            .http_listen,
        coordinator.http_listen
    );
}

#[test]
fn a_wrong_config_is_refused_with_field_and_line() {
    let dir = TempDir::new().unwrap();
    let error = |text: &str| {
        SignerConfig::read(&save(&dir, text))
            .unwrap_err()
            .to_string()
    };
    assert!(
        error("format = 1\r\n\r\n[bitcoin]\r\nrcp = 'x'").contains("line 4: unknown field `rcp`")
    );
    assert!(error("format = 1\nmax_attempts = 0").contains("max_attempts must be from 1 to 65536"));
    assert!(error("format = 2\nnew_field = 1").contains("format 2 is not known"));
    assert!(error(&"#".repeat(70_000)).contains("larger than the 65536 bytes"));
    assert!(error("").contains("empty"));
}

#[test]
fn a_node_folder_is_private_and_its_key_is_never_overwritten() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("node");
    let identity = NodeFolder::create(&path, false)
        .unwrap()
        .seed()
        .identity()
        .public();
    let mode = |path: &Path| std::fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&path), mode(&path.join("seed"))), (0o700, 0o600));
    assert!(matches!(
        NodeFolder::create(&path, false),
        Err(FileError::Exists(_))
    ));
    assert_eq!(
        NodeFolder::create(&path, true)
            .unwrap()
            .seed()
            .identity()
            .public(),
        identity
    );
    assert_eq!(std::fs::read_dir(&path).unwrap().count(), 1);
    std::fs::set_permissions(path.join("seed"), PermissionsExt::from_mode(0o644)).unwrap();
    assert!(
        read_seed(&path.join("seed"))
            .err()
            .unwrap()
            .to_string()
            .contains("chmod 600")
    );
}
