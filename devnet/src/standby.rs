//! A member's standby signers: their folders, and moving the primary.

use std::path::Path;

use covenant_config::{
    Access, FileError, SignerConfig, create_file, create_private_dir, read_bytes, replace_file,
};
use covenant_protocol::{MemberIndex, MemberName};
use serde::Serialize;

use crate::{Devnet, DevnetError, ProcessInfo, Role, free_port};

/// A member may run three signers, one of which is its primary.
pub(crate) const MAX_STANDBYS: u8 = 2;

/// A signer that was set up as a standby, as `devnet.json` lists it.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct StandbyInfo {
    /// The member whose seed it has. The member's first signer has this name too.
    pub member: MemberName,
    /// Its process, whose name is like `signer-2-standby-1`.
    #[serde(flatten)]
    pub process: ProcessInfo,
}

/// Gives the new folder `to` a copy of the seed in the folder `from`.
pub(crate) fn copy_seed(from: &Path, to: &Path) -> Result<(), FileError> {
    let seed = read_bytes(&from.join("seed"), 1_024)?;
    create_private_dir(to)?;
    create_file(&to.join("seed"), &seed, Access::Private)
}

/// Returns the text of a signer's config with `standby` set, and every other line as it was.
fn with_standby(config: &str, standby: bool) -> String {
    let setting = format!("standby = {standby}");
    let is_setting = |line: &&str| line.split('=').next().map(str::trim) == Some("standby");
    let mut lines: Vec<&str> = config.lines().collect();
    match lines.iter().position(is_setting) {
        Some(position) => lines[position] = &setting,
        // Further down, the line could fall into the `[bitcoin]` table.
        None => lines.insert(0, &setting),
    }
    lines.join("\n") + "\n"
}

impl Devnet {
    fn standbys_of(&self, member: &str) -> impl Iterator<Item = &ProcessInfo> {
        let all = self.manifest.standbys.iter();
        all.filter(move |standby| standby.member.as_str() == member)
            .map(|standby| &standby.process)
    }

    /// Writes the folder of one more standby for `member`, and returns its name.
    pub(crate) async fn init_standby(
        &mut self,
        member: &MemberName,
    ) -> Result<String, DevnetError> {
        let number = self.standbys_of(member.as_str()).count() + 1;
        if number > MAX_STANDBYS.into() {
            return Err(DevnetError::TooManyStandbys);
        }
        let name = format!("{member}-standby-{number}");
        let folder = self.dir.join(&name);
        copy_seed(&self.dir.join(member.as_str()), &folder)?;

        let mut config = self.signer_config();
        config.standby = true;
        config.metrics_listen = Some(free_port()?);
        // As on a machine of its own, wiping this folder must not touch the primary's secrets.
        config.runtime_dir = config.runtime_dir.map(|shared| shared.join(&name));
        let (_, path) = covenant_signer::init(&folder, member.clone(), &config, true).await?;
        self.manifest.standbys.push(StandbyInfo {
            member: member.clone(),
            process: ProcessInfo::not_started(&name, Role::Signer, path),
        });
        Ok(name)
    }

    /// Gives one member of a running devnet another standby, and returns its name once it has
    /// connected.
    pub async fn add_standby(&mut self, member: MemberIndex) -> Result<String, DevnetError> {
        let member = self.committee().member(member).name.clone();
        let name = self.init_standby(&member).await?;
        self.spawn(&name)?;
        self.wait_until_connected(&name).await?;
        Ok(name)
    }

    /// The processes of every signer that has the seed of the signer `name`, that one included.
    fn signers_beside(&self, name: &str) -> Result<Vec<ProcessInfo>, DevnetError> {
        let standbys = &self.manifest.standbys;
        let member = standbys
            .iter()
            .find(|standby| standby.process.name == name)
            .map_or(name, |standby| standby.member.as_str());
        let mut signers = vec![self.signer(member)?.clone()];
        signers.extend(self.standbys_of(member).cloned());
        Ok(signers)
    }

    /// Sets `standby` in the config of the signer `name`, which reads it at its next start.
    pub fn set_standby(&self, name: &str, standby: bool) -> Result<(), DevnetError> {
        let path = &self.signer(name)?.config;
        let config = std::fs::read_to_string(path).map_err(FileError::io(path))?;
        let config = with_standby(&config, standby);
        Ok(replace_file(path, config.as_bytes(), Access::Private)?)
    }

    /// Makes the signer `name` its member's only primary, as an operator would.
    ///
    /// Each signer whose config changes is restarted if it runs, and has connected when this
    /// returns. The manifest goes on listing every signer where it was set up.
    pub async fn promote(&mut self, name: &str) -> Result<(), DevnetError> {
        let mut stopped = Vec::new();
        for signer in self.signers_beside(name)? {
            let standby = signer.name != name;
            if SignerConfig::read(&signer.config)?.standby == standby {
                continue;
            }
            self.set_standby(&signer.name, standby)?;
            if self.is_running(&signer.name) {
                self.stop(&signer.name).await?;
                stopped.push(signer.name);
            }
        }
        // All were stopped before any starts, so that two primaries never run at once.
        for name in &stopped {
            self.spawn(name)?;
        }
        for name in &stopped {
            self.wait_until_connected(name).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn setting_standby_changes_one_line_or_adds_one_above_the_tables() {
        let set = "# standby = no\nstandby = false\n[bitcoin]\n";
        let changed = "# standby = no\nstandby = true\n[bitcoin]\n";
        assert_eq!(with_standby(set, true), changed);
        let unset = "drain = true\n[bitcoin]\n";
        let added = "standby = true\ndrain = true\n[bitcoin]\n";
        assert_eq!(with_standby(unset, true), added);
    }
}
