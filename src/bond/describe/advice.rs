//! How a bond stands by its deadline, and what its staker should do about it.
//!
//! Only [`Prospect::Fundable`] leads to words that tell anyone to fund a bond.

use covenant_protocol::{Bond, printable};
use covenant_staker::workflow::{Doubt, Outlook, Prospect, is_renewal};
use covenant_staker::{Place, Status};

use super::Commands;
use super::deadline::{NO_DEADLINE, rule};

/// All that the advice depends on.
pub(super) struct Advice<'a> {
    pub(super) bond: &'a Bond,
    pub(super) status: &'a Status,
    pub(super) outlook: &'a Outlook,
    pub(super) commands: Commands<'a>,
    /// Whether the status is only a part of another command's reply.
    pub(super) is_aside: bool,
}

impl Advice<'_> {
    /// The lines that follow the bond's state.
    pub(super) fn lines(&self) -> Vec<String> {
        let mut lines = Vec::from_iter(self.deadline());
        match self.status.state {
            Place::Unfunded => lines.extend(self.unfunded()),
            Place::InMempool => lines.extend(self.in_mempool()),
            Place::Bonded => lines.extend(self.bonded()),
            _ => {}
        }
        lines
    }

    fn deadline(&self) -> Option<String> {
        let Some(deadline) = self.outlook.deadline else {
            let is_certain = self.outlook.prospect == Prospect::Fundable;
            let matters = self.status.state == Place::Unfunded;
            return (is_certain && matters).then(|| NO_DEADLINE.to_owned());
        };
        let tip = self.status.height;
        Some(match &self.outlook.prospect {
            Prospect::Expired | Prospect::WaitingLate => {
                format!("Too late: the funding had to confirm by {deadline}.")
            }
            Prospect::Late => format!("No stake: it had to be funded by {deadline}."),
            Prospect::InTime => format!("It was funded in time, by {deadline}."),
            Prospect::Ended => format!("Its deadline for funding was {deadline}."),
            _ if self.status.state == Place::Bonded => rule(deadline),
            _ => format!(
                "The funding must confirm by {deadline}: {}.",
                deadline.time_left(tip)
            ),
        })
    }

    fn is_near(&self) -> bool {
        let deadline = self.outlook.deadline;
        deadline.is_some_and(|deadline| deadline.is_near(self.status.height))
    }

    fn unfunded(&self) -> Vec<String> {
        let commands = self.commands;
        match &self.outlook.prospect {
            Prospect::Fundable => {
                let fund = commands.fund();
                let mut lines = vec![format!(
                    "Sign it in your wallet, and send it with {fund}. \
                     If it was requested with --wallet, run that request again instead."
                )];
                if self.is_near() {
                    lines.push(format!(
                        "Time is short: coins that confirm later are locked, and never count. \
                         If its fee is low, follow it with {}.",
                        commands.bump()
                    ));
                }
                lines
            }
            Prospect::NeedsPresigning => vec![format!(
                "Do not fund it yet: a delegation is no stake until its owner has signed the two \
                 slashes. Run {} first.",
                commands.presign()
            )],
            Prospect::Contested => self.start_again(
                "Do not fund it: once that transaction confirms, this package is void.".to_owned(),
            ),
            Prospect::Expired => self.start_again(
                "Do not fund it: the coins would be locked, and never count as stake.".to_owned(),
            ),
            Prospect::Invalid(refusal) => self.start_again(format!(
                "Do not fund it: the package does not verify: {refusal}."
            )),
            Prospect::Unknown(doubt @ Doubt::MissingCoin(_)) => self.start_again(self.doubt(doubt)),
            Prospect::Unknown(doubt) => vec![self.doubt(doubt)],
            _ => Vec::new(),
        }
    }

    /// The way out of a package that must not be funded, after `verdict`.
    fn start_again(&self, verdict: String) -> Vec<String> {
        if self.is_renewal() {
            return vec![
                verdict,
                "It is a renewal. To keep the stake, run `covenant bond renew` on the old package \
                 with another --out, or else `covenant bond withdraw` on it. Keep this package \
                 until one of those has confirmed."
                    .to_owned(),
            ];
        }
        vec![
            verdict,
            "To stake these coins:".to_owned(),
            "  1. If you have signed its funding, destroy every copy. If it was ever sent, wallets \
             and nodes may send it again: keep this package, and send one of its coins to yourself."
                .to_owned(),
            format!(
                "  2. Unlock the coins in your wallet. After a request with --wallet, run {}.",
                self.commands.cancel()
            ),
            "  3. Run `covenant bond request` with a new draft and another --out, and with the \
             successor's file if the committee has ended."
                .to_owned(),
        ]
    }

    /// A renewal spends an old bond, and no coin of any wallet.
    fn is_renewal(&self) -> bool {
        is_renewal(self.bond.contract().funding())
    }

    fn in_mempool(&self) -> Vec<String> {
        let mut lines = match &self.outlook.prospect {
            Prospect::WaitingLate => return self.stop_the_funding("It will not count as stake."),
            Prospect::Invalid(refusal) => {
                return self.stop_the_funding(&format!("The package does not verify: {refusal}."));
            }
            // The command may have the committee's file, and have checked the deadline itself.
            Prospect::Unknown(Doubt::NoCommittee) if self.is_aside => Vec::new(),
            Prospect::Unknown(doubt) => vec![self.doubt(doubt)],
            _ => Vec::new(),
        };
        lines.push(
            "The bond begins when it confirms. Never replace it: that voids the package."
                .to_owned(),
        );
        let bump = self.commands.bump();
        lines.push(if self.is_near() {
            format!("Time is short. Unless its fee is enough for the next block, run {bump}.")
        } else {
            format!("If it is stuck, {bump} lifts it with a child that pays (CPFP).")
        });
        lines.extend(self.unsigned_delegation());
        lines
    }

    /// The one case in which replacing a funding is right.
    fn stop_the_funding(&self, verdict: &str) -> Vec<String> {
        let rival = if self.is_renewal() {
            "run `covenant bond withdraw` on the old package, with --from and a higher --fee-rate"
        } else {
            "send one of its coins to yourself at a higher fee"
        };
        vec![
            format!("{verdict} Do not raise its fee."),
            format!("To keep the coins free, replace it (RBF): {rival}."),
            format!(
                "If it confirms first, keep this package. {}",
                self.way_back()
            ),
        ]
    }

    fn bonded(&self) -> Vec<String> {
        let mut lines = match &self.outlook.prospect {
            Prospect::Late => return vec![self.way_back()],
            Prospect::Invalid(refusal) => {
                let verdict = format!("No stake: the package does not verify: {refusal}.");
                return vec![verdict, self.way_back()];
            }
            Prospect::Unknown(Doubt::NoCommittee) if self.is_aside => Vec::new(),
            Prospect::Unknown(doubt) => vec![self.doubt(doubt)],
            _ => Vec::new(),
        };
        lines.extend(self.unsigned_delegation());
        lines
    }

    fn way_back(&self) -> String {
        format!(
            "The coins come back with {} after the lock, or after {} and its delay.",
            self.commands.withdraw(),
            self.commands.unbond()
        )
    }

    fn unsigned_delegation(&self) -> Option<String> {
        self.bond.check_slashable().is_err().then(|| {
            format!(
                "This copy lacks the owner's signatures, without which a delegation is no stake. \
                 {} adds them.",
                self.commands.presign()
            )
        })
    }

    fn doubt(&self, doubt: &Doubt) -> String {
        let (question, hold) = match self.status.state {
            Place::Unfunded => ("can still be funded", " Until then, do not fund it."),
            Place::InMempool => ("can still become stake", ""),
            _ => ("was funded in time", ""),
        };
        match doubt {
            Doubt::NoCommittee => format!(
                "To see whether it {question}, give the file of its committee, {}: {}.{hold}",
                self.bond.package().request.committee,
                self.commands.status()
            ),
            Doubt::RosterUnchecked(error) => format!(
                "The package lacks members, and this node cannot tell whether it {question}: {}. \
                 Ask again with a node that has the committee's blocks.{hold}",
                printable(error)
            ),
            Doubt::NodeBehind => format!(
                "This node is behind, and the deadline may have passed. \
                 Ask again once it has caught up.{hold}"
            ),
            Doubt::NotFinal(height) => format!(
                "No node takes its funding before block {height} (nLockTime), so this node may be \
                 behind. Ask again at that block.{hold}"
            ),
            Doubt::MissingCoin(coin) => format!(
                "It cannot be funded: this node does not know its coin {coin}. The transaction that \
                 made that coin was replaced or never confirmed, or the node is behind.\n\
                 If your wallet can still send that transaction, do so and ask again."
            ),
        }
    }
}
