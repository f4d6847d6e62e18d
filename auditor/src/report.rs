//! The ledger in the shape of `covenant audit --json`.

use std::collections::BTreeMap;

use bitcoin::{Network, Txid};
use covenant_chain::Follower;
use covenant_protocol::fallback::{
    Challenge, ChallengeState, Ledger, Offence, Part, Posted, RollCallRules, Rules, Verdict,
};
use covenant_protocol::{
    CommitteeId, Height, MemberIndex, MemberName, PublicKey, Refusal, RequestId,
};
use serde::Serialize;

use crate::roll_calls::RollCallSurvey;
use crate::{RollCallReport, RollCallTally};

/// A committee's roster, challenges, roll calls and offences as of one block.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The committee's id.
    pub committee: CommitteeId,
    /// The format of its file. Format 2 has roll calls, and offences that expire.
    pub committee_format: u8,
    /// Its rules for challenges and suspensions.
    pub rules: Rules,
    /// The further rules of format 2.
    pub roll_call_rules: Option<RollCallRules>,
    /// Its network.
    pub network: Network,
    /// The last block read.
    pub height: Height,
    /// A package needs this many signers, and a challenge this many members on the roster.
    pub min_members: u16,
    /// The last block in which a bond can be funded, if the committee is retired.
    pub end_height: Option<Height>,
    /// The members that are not suspended.
    pub roster: Vec<MemberName>,
    /// The members that are suspended. They are excused, and may still sign off chain.
    pub suspended: Vec<Suspended>,
    /// Every challenge, in chain order.
    pub challenges: Vec<ChallengeReport>,
    /// The newest 100 roll calls, and each older one that is open or suspended a member, in chain
    /// order.
    pub roll_calls: Vec<RollCallReport>,
    /// How many roll calls that list leaves out.
    pub roll_calls_omitted: u64,
    /// Every member's offences.
    pub members: Vec<History>,
    /// What is wrong with the auditor's node or cache, by label. The report may then be old.
    pub problems: BTreeMap<String, String>,
}

/// A member that is off the roster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Suspended {
    /// Its name.
    pub name: MemberName,
    /// The first block in which its rejoin counts. It stays suspended until it posts one.
    pub until_height: Height,
    /// The challenge or roll call that it failed.
    pub challenge: Txid,
    /// Whether that is a roll call.
    pub roll_call: bool,
}

/// One challenge.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ChallengeReport {
    /// The transaction that completed it.
    pub txid: Txid,
    /// Its block.
    pub height: Height,
    /// `void`, `commit`, `confirming`, `sign`, `complete`, `failed` or `too_few`.
    pub state: &'static str,
    /// The rule that the challenge broke, if it is void.
    pub reason: Option<Refusal>,
    /// The bond that it asks for.
    pub request: RequestId,
    /// The last block of its commit window.
    pub commit_end: Height,
    /// The block after which members sign.
    pub sign_start: Height,
    /// The last block of its sign window.
    pub sign_end: Height,
    /// The block of its verdict.
    pub verdict_height: Option<Height>,
    /// Whether that block is `confirmations` deep.
    pub confirmed: bool,
    /// What it had to pay each member.
    pub stipend_sat: u64,
    /// What carrying the challenge took, with its stipend outputs.
    pub cost: Cost,
    /// What carrying the members' answers took.
    pub answers_cost: Cost,
    /// The members that were on the roster.
    pub members: Vec<MemberVerdict>,
}

/// The size and fees of some transactions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Cost {
    /// Their size.
    pub vbytes: u64,
    /// Their fees. `None` if the node could not tell.
    pub fee_sat: Option<u64>,
}

/// One member in one challenge.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct MemberVerdict {
    /// Its name.
    pub name: MemberName,
    /// `None` while the challenge is open.
    pub verdict: Option<Verdict>,
    /// The transactions that carried its records, in order.
    pub records: Vec<Txid>,
    /// Its commitment.
    pub commitment: Option<Event>,
    /// Its partial signatures.
    pub partials: Option<Event>,
}

/// Where on Bitcoin a record is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Event {
    /// The block that completed it.
    pub height: Height,
    /// The transactions that carried it.
    pub txids: Vec<Txid>,
}

/// One member's suspensions over time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct History {
    /// Its name.
    pub name: MemberName,
    /// Its identity key.
    pub identity: PublicKey,
    /// Its suspensions, oldest first.
    pub offences: Vec<OffenceReport>,
    /// How many roll calls it has answered and missed.
    pub roll_calls: RollCallTally,
}

/// One suspension.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct OffenceReport {
    /// The challenge or roll call that the member failed.
    pub challenge: Txid,
    /// Whether that is a roll call.
    pub roll_call: bool,
    /// How the member failed it.
    pub verdict: Verdict,
    /// The block of the verdict.
    pub height: Height,
    /// The end of its back-off.
    pub until_height: Height,
    /// The record that ended it.
    pub rejoin: Option<Event>,
    /// The first block whose verdicts no longer count this offence towards a back-off. An offence
    /// in a committee of format 1 counts for ever.
    pub expiry_height: Option<Height>,
    /// Whether no verdict still to come will count it. That does not end the suspension.
    pub expired: bool,
}

pub(crate) fn event<T>(posted: &Option<Posted<T>>) -> Option<Event> {
    posted.as_ref().map(|posted| Event {
        height: posted.height,
        txids: posted.txids.clone(),
    })
}

/// Adds up the transactions. The fee is unknown if that of any one is.
pub(crate) fn cost<'a>(follower: &Follower, txids: impl Iterator<Item = &'a Txid>) -> Cost {
    let costs: Vec<_> = txids
        .map(|&txid| follower.cost(txid).unwrap_or_default())
        .collect();
    Cost {
        vbytes: costs.iter().map(|(vbytes, _)| vbytes).sum(),
        fee_sat: costs
            .iter()
            .map(|(_, fee)| fee.map(bitcoin::Amount::to_sat))
            .sum(),
    }
}

impl Report {
    /// The report as of the last block that `follower` has read.
    pub fn new(follower: &Follower) -> Self {
        let ledger = follower.ledger();
        let committee = ledger.committee();
        let survey = RollCallSurvey::new(follower);
        let mut suspended = Vec::new();
        let mut histories = Vec::new();
        for (index, member) in committee.indices().zip(committee.members()) {
            if let Some(offence) = ledger.suspension(index) {
                suspended.push(Suspended {
                    name: member.name.clone(),
                    until_height: offence.until_height,
                    challenge: offence.challenge,
                    roll_call: survey.has(offence.challenge),
                });
            }
            histories.push(History {
                name: member.name.clone(),
                identity: member.identity,
                offences: ledger
                    .offences(index)
                    .iter()
                    .map(|offence| OffenceReport::new(ledger, &survey, offence))
                    .collect(),
                roll_calls: survey.tallies[usize::from(index.0)],
            });
        }
        Self {
            committee: committee.id(),
            committee_format: committee.format(),
            rules: committee.terms().fallback,
            roll_call_rules: committee.roll_call_rules(),
            network: committee.terms().network,
            height: ledger.height(),
            end_height: committee.end_height(),
            min_members: committee.terms().fallback.min_members,
            roster: committee.names(ledger.roster_at(ledger.height())),
            suspended,
            challenges: ledger
                .challenges()
                .map(|challenge| ChallengeReport::new(follower, challenge))
                .collect(),
            roll_calls: survey.listed,
            roll_calls_omitted: survey.omitted,
            members: histories,
            problems: BTreeMap::new(),
        }
    }
}

impl OffenceReport {
    fn new(ledger: &Ledger, survey: &RollCallSurvey, offence: &Offence) -> Self {
        let expiry_height = offence.expiry_height(ledger.committee());
        Self {
            challenge: offence.challenge,
            roll_call: survey.has(offence.challenge),
            verdict: offence.verdict,
            height: offence.height,
            until_height: offence.until_height,
            rejoin: event(&offence.rejoin),
            expiry_height,
            expired: expiry_height.is_some_and(|expiry| expiry <= ledger.height().next()),
        }
    }
}

impl ChallengeReport {
    fn new(follower: &Follower, challenge: &Challenge) -> Self {
        let ledger = follower.ledger();
        let member = |(&index, part): (&MemberIndex, &Part)| {
            let commitment = event(&part.commitment);
            let partials = event(&part.partials);
            MemberVerdict {
                name: ledger.committee().member(index).name.clone(),
                verdict: challenge.verdict(index),
                records: commitment
                    .iter()
                    .chain(&partials)
                    .flat_map(|event| event.txids.clone())
                    .collect(),
                commitment,
                partials,
            }
        };
        let members: Vec<_> = challenge.parts.iter().map(member).collect();
        Self {
            txid: challenge.txid,
            height: challenge.record.height,
            state: challenge.state.as_str(),
            reason: match &challenge.state {
                ChallengeState::Void(reason) => Some(reason.clone()),
                _ => None,
            },
            request: challenge.request_id,
            commit_end: challenge.commit_end,
            sign_start: challenge.sign_start,
            sign_end: challenge.sign_end,
            verdict_height: challenge.ended,
            confirmed: challenge
                .ended
                .is_some_and(|ended| ended <= ledger.confirmed_height()),
            stipend_sat: challenge.stipend.to_sat(),
            cost: cost(follower, challenge.record.txids.iter()),
            answers_cost: cost(follower, members.iter().flat_map(|member| &member.records)),
            members,
        }
    }
}

impl MemberVerdict {
    /// The verdict in a word; `pending` while the challenge is open.
    pub fn word(&self) -> &'static str {
        self.verdict.map_or("pending", Verdict::as_str)
    }
}

impl std::fmt::Display for Cost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} vB", self.vbytes)?;
        if let Some(fee_sat) = self.fee_sat {
            write!(f, ", {fee_sat} sat in fees")?;
        }
        Ok(())
    }
}
