//! What is done to a command, and at which of its calls.

use fastrand::Rng;

use super::subject::Subject;
use crate::rig::Moment;

/// How many schedules of several interruptions a sweep adds for each command.
const SWEPT_SERIES: usize = 10;

/// The `--out` of a second command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Out {
    Same,
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    /// The command gets SIGKILL.
    Kill(Moment),
    /// The call fails, or has its effect and loses its answer.
    Fail(Moment),
    /// The call loses its answer, and the node answers no later one.
    Outage,
    /// The call waits while a second command gets as far as it can. Then both run on.
    Overtake(Out),
    /// The same, but the first command is then killed.
    OvertakeAndKill(Out),
    /// A second command starts at this call, and neither waits.
    Race(Out),
}

impl Fault {
    const ALONE: [Self; 5] = [
        Self::Kill(Moment::Before),
        Self::Kill(Moment::After),
        Self::Fail(Moment::Before),
        Self::Fail(Moment::After),
        Self::Outage,
    ];

    fn with_second(out: Out) -> [Self; 3] {
        [
            Self::Overtake(out),
            Self::OvertakeAndKill(out),
            Self::Race(out),
        ]
    }

    fn all_for(subject: Subject) -> Vec<Self> {
        let mut faults = Self::ALONE.to_vec();
        faults.extend(Self::with_second(Out::Same));
        if subject.takes_out() {
            faults.extend(Self::with_second(Out::Other));
        }
        faults
    }

    /// Whether this differs from the other faults even at a call that changes nothing. To die after
    /// such a call, for example, is to die before it.
    fn matters_at_any_call(self) -> bool {
        matches!(
            self,
            Self::Kill(Moment::Before)
                | Self::Fail(Moment::Before)
                | Self::Outage
                | Self::Overtake(_)
        )
    }

    pub(super) fn moment(self) -> Moment {
        match self {
            Self::Kill(moment) | Self::Fail(moment) => moment,
            Self::Outage | Self::OvertakeAndKill(_) => Moment::After,
            Self::Overtake(_) | Self::Race(_) => Moment::Before,
        }
    }
}

/// One disturbed run of a command.
#[derive(Debug, Clone, Copy)]
pub(super) struct Interruption {
    pub(super) fault: Fault,
    /// A run that makes fewer calls is not disturbed.
    pub(super) call: usize,
    /// Whether a block is found before the next run.
    pub(super) then_mines: bool,
}

/// The disturbed runs of a trial. An undisturbed one follows them.
#[derive(Debug, Default)]
pub(super) struct Schedule(pub(super) Vec<Interruption>);

impl Schedule {
    fn once(fault: Fault, call: usize, random: &mut Rng) -> Self {
        Self(vec![Interruption {
            fault,
            call,
            then_mines: random.bool(),
        }])
    }

    /// Three interruptions, of which each comes no earlier than the one before.
    fn series(faults: &[Fault], calls: &[String], random: &mut Rng) -> Self {
        let mut interruptions = Vec::new();
        for _ in 0..3 {
            let fault = *random.choice(faults).unwrap();
            let call = likely_call(calls, random);
            interruptions.extend(Self::once(fault, call, random).0);
        }
        interruptions.sort_by_key(|interruption| interruption.call);
        Self(interruptions)
    }

    /// A few schedules for a command that makes `calls` when it is left alone.
    pub(super) fn sample(subject: Subject, calls: &[String], random: &mut Rng) -> Vec<Self> {
        let mut schedules = vec![Self::series(&Fault::ALONE, calls, random)];
        // The worst moment to die is when the command has done its work and does not know it.
        let last_effect = calls.iter().rposition(|call| has_effect(call));
        let kill = Fault::Kill(Moment::After);
        schedules.push(Self::once(kill, last_effect.unwrap_or(0), random));

        let fault = random.choice(Fault::with_second(Out::Same)).unwrap();
        schedules.push(Self::once(fault, likely_call(calls, random), random));
        if subject.takes_out() {
            // Two requests are the likeliest to take one coin just before the first locks it.
            let first_effect = calls.iter().position(|call| has_effect(call));
            let overtake = Fault::Overtake(Out::Other);
            schedules.push(Self::once(overtake, first_effect.unwrap_or(0), random));
        }
        schedules
    }

    /// Each call with every fault that matters there, and some series.
    pub(super) fn sweep(subject: Subject, calls: &[String], random: &mut Rng) -> Vec<Self> {
        let faults = Fault::all_for(subject);
        let mut schedules = Vec::new();
        for (call, method) in calls.iter().enumerate() {
            for &fault in &faults {
                if fault.matters_at_any_call() || has_effect(method) {
                    schedules.push(Self::once(fault, call, random));
                }
            }
        }
        schedules.extend((0..SWEPT_SERIES).map(|_| Self::series(&faults, calls, random)));
        schedules
    }
}

/// Says whether a call changes what the node or the coordinator holds.
fn has_effect(call: &str) -> bool {
    matches!(
        call,
        "abandontransaction" | "lockunspent" | "sendrawtransaction" | "submitpackage" | "/v1/bonds"
    )
}

/// Any call, but in half of all cases one that has an effect.
fn likely_call(calls: &[String], random: &mut Rng) -> usize {
    let effects = (0..calls.len()).filter(|&call| has_effect(&calls[call]));
    let effects: Vec<_> = effects.collect();
    match random.choice(effects) {
        Some(call) if random.bool() => call,
        _ => random.usize(..calls.len()),
    }
}
