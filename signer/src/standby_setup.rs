//! Laying out a standby signer around a copy of its primary's seed.

use std::path::{Path, PathBuf};

use covenant_config::{Card, NodeFolder, SignerConfig, read_committee};
use covenant_protocol::{MemberName, printable};
use covenant_store::Database;

use crate::{SignerError, log};

const CONFIG: &str = "signer.toml";

/// Why a folder cannot become a standby's.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StandbySetupError {
    /// The seed has not been copied to this path.
    #[error(
        "{}: no such file. A standby shares its primary's seed: copy the primary's `seed` there, and nothing else from its folder",
        shown(.0)
    )]
    NoSeed(PathBuf),
    /// The committee file is not at this path.
    #[error(
        "{}: no such file. Copy the committee file there, or name it with --committee, so that the seed can be checked",
        shown(.0)
    )]
    NoCommittee(PathBuf),
    /// The seed at this path is that of no member.
    #[error(
        "{}: this is the seed of no member of the committee; copy the one in the primary signer's folder",
        shown(.0)
    )]
    StrangersSeed(PathBuf),
    /// The seed is that of another member than the named one.
    #[error(
        "{}: this is the seed of {owner}, not of {named}; copy the right seed, or correct --name",
        shown(.seed)
    )]
    AnothersSeed {
        /// The seed's path.
        seed: PathBuf,
        /// The member whose seed it is.
        owner: MemberName,
        /// The member that the standby was to sign for.
        named: MemberName,
    },
    /// The folder has a primary's config, at this path.
    #[error(
        "{}: this is a primary's config, and is never overwritten. Give a new standby a folder that holds only the seed and the committee file. If this is the primary's own folder, and not a copy, `standby = true` in the file makes it a standby",
        shown(.0)
    )]
    PrimarysFolder(PathBuf),
}

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

/// Lays out a standby for the member `name` in `dir`, which holds a copy of that member's seed.
/// Returns the member's card and the config's path.
///
/// It makes only the files that are missing, and none unless the committee file confirms the seed.
pub async fn init_standby(
    dir: &Path,
    name: MemberName,
    config: &SignerConfig,
) -> Result<(Card, PathBuf), SignerError> {
    let seed = dir.join("seed");
    if is_missing(&seed) {
        return Err(StandbySetupError::NoSeed(seed).into());
    }
    let committee = read_committee(&find_committee(dir, config)?)?;
    let folder = NodeFolder::create(dir, true)?;
    let identity = folder.seed().identity().public();
    let Some(index) = committee.find(|member| member.identity == identity) else {
        return Err(StandbySetupError::StrangersSeed(seed).into());
    };
    let member = committee.member(index);
    if member.name != name {
        let error = StandbySetupError::AnothersSeed {
            seed,
            owner: member.name.clone(),
            named: name,
        };
        return Err(error.into());
    }

    let mut config = config.clone();
    config.standby = true;
    let card = Card::Member(member.clone());
    let path = folder.write(&card, CONFIG, &config.render())?;
    Database::create(&SignerConfig::read(&path)?.database, log::SCHEMA).await?;
    Ok((card, path))
}

/// Returns the path of the committee file that the standby will read.
fn find_committee(dir: &Path, new_config: &SignerConfig) -> Result<PathBuf, SignerError> {
    let config_path = dir.join(CONFIG);
    let committee = if is_missing(&config_path) {
        dir.join(&new_config.committee)
    } else {
        // A config that is there is kept. A primary's would start a second primary.
        let kept = SignerConfig::read(&config_path)?;
        if !kept.standby {
            return Err(StandbySetupError::PrimarysFolder(config_path).into());
        }
        kept.committee
    };
    if is_missing(&committee) {
        return Err(StandbySetupError::NoCommittee(committee).into());
    }
    Ok(committee)
}

/// Any other failure is left to the read, whose error names it.
fn is_missing(path: &Path) -> bool {
    matches!(path.try_exists(), Ok(false))
}
