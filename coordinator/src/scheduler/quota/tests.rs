//! Shares and daily quotas, with the limits that `init` writes.

use covenant_config::CoordinatorConfig;

use super::*;

/// 22:13:20 UTC.
const NOW: i64 = 1_700_000_000;

fn quota_with(edit: impl FnOnce(&mut CoordinatorConfig)) -> RequestQuota<u32> {
    let mut config = CoordinatorConfig::for_init();
    edit(&mut config);
    RequestQuota::new(Limits::from(&config))
}

fn serve_both_kinds(config: &mut CoordinatorConfig) {
    config.http.token_file = Some("tokens".into());
    config.http.allow_anonymous = true;
}

/// Takes all that `caller` can get, and returns how many that is.
fn fill(quota: &mut RequestQuota<u32>, caller: Caller<u32>) -> usize {
    std::iter::from_fn(|| quota.take(caller).ok()).count()
}

/// How many addresses leave no room for another, if each in turn takes all that it can.
fn addresses_that_fill(quota: &mut RequestQuota<u32>) -> usize {
    let finds_room = |&address: &u32| fill(quota, Caller::Anonymous(address)) > 0;
    (0..).take_while(finds_room).count()
}

#[test]
fn it_takes_2755_addresses_to_keep_a_newcomer_out() {
    let mut quota = quota_with(|_| {});
    // Five have 1,000 each, 250 have ten, and 2,500 have one.
    assert_eq!(addresses_that_fill(&mut quota), 2_755);
    let newcomer = Caller::Anonymous(u32::MAX);
    assert_eq!(quota.take(newcomer), Err(Shortage::QueueFull(10_000)));
}

#[test]
fn ten_addresses_leave_half_of_the_queue_to_others() {
    let mut quota = quota_with(|_| {});
    let flood = (0..10).cycle().take(20_000);
    let taken = flood.filter(|&address| quota.take(Caller::Anonymous(address)).is_ok());
    assert_eq!(taken.count(), 5_000);
    assert_eq!(fill(&mut quota, Caller::Anonymous(10)), 10);
}

#[test]
fn a_lone_client_gets_max_client_pending_where_max_pending_allows() {
    for (max_pending, max_client_pending, expected) in [
        (10_000, 1_000, 1_000),
        (10_000, 9_000, 9_000),
        (10_000, 10_000, 10_000),
        (100, 1_000, 100),
        (1, 1, 1),
    ] {
        for caller in [Caller::Anonymous(1), Caller::Token(1)] {
            let mut quota = quota_with(|config| {
                config.max_pending = max_pending;
                config.max_client_pending = max_client_pending;
            });
            assert_eq!(fill(&mut quota, caller), expected);
        }
    }
}

#[test]
fn no_number_of_addresses_takes_the_room_that_is_kept_for_tokens() {
    let mut quota = quota_with(serve_both_kinds);
    // Four have 3,750 together, 268 have up to seven each, and 1,875 have one.
    assert_eq!(addresses_that_fill(&mut quota), 2_147);
    let stranger = Caller::Anonymous(u32::MAX);
    assert_eq!(quota.take(stranger), Err(Shortage::KeptForTokens(7_500)));
    assert_eq!(fill(&mut quota, Caller::Token(1)), 1_000);
    assert_eq!(
        quota.take(Caller::Token(1)),
        Err(Shortage::TokenShare(1_000))
    );
    assert_eq!(quota.take(Caller::Token(2)), Ok(()));
}

#[test]
fn room_is_kept_only_where_tokens_and_strangers_are_both_served() {
    let mut config = CoordinatorConfig::default();
    config.http.allow_anonymous = true;
    assert_eq!(Limits::from(&config).kept_for_tokens, 0);
    serve_both_kinds(&mut config);
    for (max_pending, kept) in [(10_000, 2_500), (2, 1), (1, 0)] {
        config.max_pending = max_pending;
        assert_eq!(Limits::from(&config).kept_for_tokens, kept);
    }
}

#[test]
fn a_client_without_requests_is_forgotten() {
    let mut quota = quota_with(|_| {});
    let caller = Caller::Anonymous(1);
    quota.take(caller).unwrap();
    quota.charge(caller, 10, NOW, 0).unwrap();
    quota.release(Some(caller));
    assert!(quota.clients.is_empty());
}

/// A quota of 100 bytes a day, and a caller that has a request counted.
fn small_quota() -> (RequestQuota<u32>, Caller<u32>) {
    let mut quota = quota_with(|config| config.max_client_bytes_per_day = Some(100));
    let caller = Caller::Anonymous(1);
    quota.take(caller).unwrap();
    (quota, caller)
}

#[test]
fn charges_that_the_store_does_not_show_yet_count_against_the_quota() {
    let (mut quota, caller) = small_quota();
    let charged = (0..9).filter(|_| quota.charge(caller, 30, NOW, 20).is_ok());
    assert_eq!(charged.count(), 3);

    let other = Caller::Anonymous(2);
    quota.take(other).unwrap();
    assert!(quota.charge(other, 30, NOW, 0).is_ok());
}

#[test]
fn a_used_quota_says_when_to_come_back_and_is_whole_again_then() {
    let (mut quota, caller) = small_quota();
    let shortage = quota.charge(caller, 1, NOW, 100).unwrap_err();
    assert_eq!(
        shortage.to_string(),
        "this client has used its daily quota of 100 stored bytes; \
         try again after 00:00 UTC, in 1 h 47 min"
    );
    let midnight = NOW + 6_400;
    assert!(quota.charge(caller, 1, midnight - 1, 0).is_err());
    assert!(quota.charge(caller, 1, midnight, 0).is_ok());
}

#[test]
fn a_request_that_was_not_stored_costs_nothing() {
    let (mut quota, caller) = small_quota();
    let charge = quota.charge(caller, 500, NOW, 0).unwrap().unwrap();
    assert!(quota.charge(caller, 1, NOW, 0).is_err());
    quota.refund(caller, charge);
    assert!(quota.charge(caller, 1, NOW, 0).is_ok());
}

#[test]
fn without_the_setting_nothing_is_charged() {
    let mut quota = quota_with(|config| config.max_client_bytes_per_day = None);
    let caller = Caller::Anonymous(1);
    quota.take(caller).unwrap();
    assert_eq!(quota.charge(caller, 1, NOW, u64::MAX), Ok(None));
}
