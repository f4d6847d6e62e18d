//! The claims about callers and their daily totals. Each takes an empty store of either kind.

use super::*;

const HOLDER: Caller<ClientKey> = Caller::Token(ClientKey([2; 16]));
const TODAY: Day = Day(20_000);

async fn insert_as(store: &Store, fee_sat: u32, caller: Caller<ClientKey>, day: Day) -> RequestId {
    let package = package(fee_sat);
    let charge = Some(Charge { day, bytes: 100 });
    let inserted = store.insert(package.id, &package.request, caller, charge);
    inserted.await.unwrap();
    package.id
}

async fn daily_bytes(store: &Store, caller: Caller<ClientKey>, day: Day) -> u64 {
    store.daily_bytes(caller.client(), day).await.unwrap()
}

pub(super) async fn a_caller_is_kept_only_while_its_request_is_pending(store: Store) {
    let first = insert_as(&store, 1, HOLDER, TODAY).await;
    let second = insert_as(&store, 2, STRANGER, TODAY).await;
    // A repeat does not take the request over.
    insert_as(&store, 1, STRANGER, TODAY).await;
    for (id, caller) in [(first, HOLDER), (second, STRANGER)] {
        store.count_attempt(id).await.unwrap();
        let pending = store.pending_request(id).await.unwrap().unwrap();
        assert_eq!(pending.caller, Some(caller));
    }

    store.finish(first, &signed(&package(1))).await.unwrap();
    let refused = RequestEnd::Refused(Refusal::new(Tag::LockTooShort, "too late"));
    store.finish(second, &refused).await.unwrap();
    assert_eq!(count(&store, "SELECT count(*) FROM waiting").await, 0);
}

pub(super) async fn a_new_request_is_charged_once_and_only_until_its_day_is_over(store: Store) {
    let tomorrow = Day(TODAY.0 + 1);
    join_all([1, 2, 2, 3].map(|fee_sat| insert_as(&store, fee_sat, STRANGER, TODAY))).await;
    insert_as(&store, 3, HOLDER, TODAY).await;
    insert_as(&store, 4, STRANGER, TODAY).await;
    insert_as(&store, 5, STRANGER, tomorrow).await;
    assert_eq!(daily_bytes(&store, STRANGER, TODAY).await, 400);
    assert_eq!(daily_bytes(&store, HOLDER, TODAY).await, 0);

    store.forget_days_before(tomorrow).await.unwrap();
    assert_eq!(daily_bytes(&store, STRANGER, tomorrow).await, 100);
    assert_eq!(count(&store, "SELECT count(*) FROM daily_bytes").await, 1);
}

pub(super) async fn a_copy_keeps_pending_drafts_their_callers_and_the_daily_totals(target: Store) {
    // These are more rows than a copy reads at once.
    let holder = |number| Caller::Token(ClientKey([number; 16]));
    let (_source_dir, source) = sqlite().await;
    let inserts = (0..250).map(|number| insert_as(&source, number.into(), holder(number), TODAY));
    let ids = join_all(inserts).await;

    copy(&source.backend, &target.backend).await.unwrap();
    let (_back_dir, back) = sqlite().await;
    copy(&target.backend, &back.backend).await.unwrap();
    for (number, id) in (0..250).zip(ids) {
        let pending = back.pending_request(id).await.unwrap().unwrap();
        assert_eq!(pending.request.id(), id);
        assert_eq!(pending.caller, Some(holder(number)));
        assert_eq!(daily_bytes(&back, holder(number), TODAY).await, 100);
    }
}
