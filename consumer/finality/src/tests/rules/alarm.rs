//! When a stop is declared, and paid for.

use super::*;
use crate::timestamping::{Period, Sighting, Stop};

const OVERDUE: Option<Stop> = Some(Stop::Overdue {
    period: Period(0),
    deadline: START,
});

fn unavailable(height: u64) -> Option<Stop> {
    let timestamp = Sighting {
        height: ConsumerHeight(height),
        block_hash: BlockHash([1; 32]),
        posted_in: START,
    };
    Some(Stop::Unavailable { timestamp })
}

fn alarm() -> StopAlarm {
    StopAlarm::new(seconds(60))
}

#[test]
fn a_missing_block_is_sought_at_once_and_declared_only_after_the_wait() {
    let mut alarm = alarm();
    let stop = unavailable(3);
    assert_eq!(alarm.handle_stop(seconds(10), stop), None);
    assert!(alarm.awaits_block());
    assert_eq!(alarm.handle_stop(seconds(69), stop), None);
    assert!(!alarm.owes_timestamps());
    assert_eq!(alarm.handle_stop(seconds(70), stop), stop);
    assert!(alarm.owes_timestamps());
}

#[test]
fn the_wait_begins_anew_for_another_block_and_while_catching_up() {
    let mut alarm = alarm();
    alarm.handle_stop(seconds(0), unavailable(3));
    let stop = unavailable(7);
    assert_eq!(alarm.handle_stop(seconds(60), stop), None);
    alarm.handle_catching_up(seconds(100));
    assert_eq!(alarm.handle_stop(seconds(159), stop), None);
    assert_eq!(alarm.handle_stop(seconds(160), stop), stop);
}

#[test]
fn any_other_stop_is_declared_at_once() {
    let mut alarm = alarm();
    assert_eq!(alarm.handle_stop(seconds(0), OVERDUE), OVERDUE);
    assert!(!alarm.awaits_block());
}

#[test]
fn a_stop_owes_timestamps_until_they_are_queued_and_again_if_it_returns() {
    let mut alarm = alarm();
    alarm.handle_stop(seconds(0), OVERDUE);
    alarm.handle_stop(seconds(1), OVERDUE);
    assert!(alarm.owes_timestamps());

    alarm.handle_timestamps_queued();
    alarm.handle_stop(seconds(2), OVERDUE);
    assert!(!alarm.owes_timestamps());
    alarm.handle_stop(seconds(3), None);
    assert!(!alarm.owes_timestamps());
    alarm.handle_stop(seconds(4), OVERDUE);
    assert!(alarm.owes_timestamps());
}
