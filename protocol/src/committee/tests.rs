use bitcoin::{Network, OutPoint, Witness};

use crate::fallback::RollCallRules;
use crate::testing::*;
use crate::*;

fn id_with(
    change: impl FnOnce(&mut Terms, &mut Vec<Member>, &mut Vec<CoordinatorEntry>),
) -> Result<CommitteeId, CommitteeError> {
    let mut terms = terms();
    let mut members = members(3);
    let mut coordinators = coordinators();
    change(&mut terms, &mut members, &mut coordinators);
    Committee::new(terms, members, coordinators).map(|committee| committee.id())
}

#[test]
fn hosts_transport_keys_and_card_order_leave_the_id_alone() {
    let moved = id_with(|_, members, coordinators| {
        members.reverse();
        members[0].transport_key = TransportKey([9; 32]);
        coordinators[0] = CoordinatorEntry {
            address: "[::1]:9".into(),
            transport_key: TransportKey([8; 32]),
            url: None,
        };
    });
    assert_eq!(moved, Ok(committee(3).id()));
}

#[test]
fn every_number_in_the_terms_changes_the_id() {
    fn each_bumped<T: serde::Serialize + serde::de::DeserializeOwned>(value: &T) -> Vec<T> {
        let json = serde_json::to_value(value).unwrap();
        let numbers = json
            .as_object()
            .unwrap()
            .iter()
            .filter_map(|(name, value)| Some((name, value.as_u64()?)));
        let bumped = numbers.map(|(name, number)| {
            let mut json = json.clone();
            json[name] = if number == 65_535 {
                number - 1
            } else {
                number + 1
            }
            .into();
            serde_json::from_value(json).unwrap()
        });
        bumped.collect()
    }
    let mut ids = vec![
        id_with(|_, _, _| ()),
        id_with(|terms, _, _| terms.network = Network::Signet),
        id_with(|terms, _, _| terms.start_height = Height(1)),
        id_with(|_, members, _| members[2].identity = key(77).public()),
        id_with(|_, members, _| members[2].name = "z".parse().unwrap()),
    ];
    ids.extend(
        each_bumped(&terms().policy)
            .into_iter()
            .map(|policy| id_with(|terms, _, _| terms.policy = policy)),
    );
    ids.extend(
        each_bumped(&terms().fallback)
            .into_iter()
            .map(|rules| id_with(|terms, _, _| terms.fallback = rules)),
    );
    let distinct: std::collections::BTreeSet<_> = ids.into_iter().map(Result::unwrap).collect();
    assert_eq!(distinct.len(), 5 + 10 + 11);
}

fn calling_id_with(change: impl FnOnce(&mut RollCallRules)) -> Result<CommitteeId, CommitteeError> {
    let mut rules = roll_call_rules();
    change(&mut rules);
    let committee = Committee::clone(&committee(3)).with_roll_calls(rules)?;
    Ok(committee.id())
}

#[test]
fn the_format_and_each_of_its_rules_change_the_id() {
    let ids = [
        Ok(committee(3).id()),
        calling_id_with(|_| ()),
        calling_id_with(|rules| rules.roll_call_blocks += 1),
        calling_id_with(|rules| rules.roll_call_vbytes += 1),
        calling_id_with(|rules| rules.offence_memory_blocks += 1),
    ];
    let distinct = std::collections::BTreeSet::from(ids.map(Result::unwrap));
    assert_eq!(distinct.len(), 5);
}

#[test]
fn the_rules_of_format_2_hold_up_to_their_limits() {
    let window = |blocks| calling_id_with(|rules| rules.roll_call_blocks = blocks);
    let size = |vbytes| calling_id_with(|rules| rules.roll_call_vbytes = vbytes);
    let memory = |blocks| calling_id_with(|rules| rules.offence_memory_blocks = blocks);
    for allowed in [window(3), size(400), memory(1), memory(1_000_000)] {
        assert!(allowed.is_ok());
    }
    for (refused, setting) in [
        (window(2), "roll_call_blocks"),
        (size(399), "roll_call_vbytes"),
        (memory(0), "offence_memory_blocks"),
        (memory(1_000_001), "offence_memory_blocks"),
    ] {
        assert!(refused.unwrap_err().to_string().starts_with(setting));
    }
}

#[test]
fn impossible_committees_are_refused_with_the_cause() {
    let error = |result: Result<_, CommitteeError>| result.unwrap_err().to_string();
    assert!(
        error(id_with(
            |_, members, _| members[1].identity = members[0].identity
        ))
        .contains("same identity")
    );
    assert!(
        error(id_with(
            |_, members, _| members[1].name = "M0".parse().unwrap()
        ))
        .contains("same name")
    );
    assert!(
        error(id_with(
            |_, members, c| members[1].transport_key = c[0].transport_key
        ))
        .contains("transport key")
    );
    assert!(error(id_with(|terms, _, _| terms.fallback.min_members = 4)).contains("min_members"));
    assert!(
        error(id_with(|terms, _, _| terms.policy.max_roster_age = 10)).contains("max_roster_age")
    );
    for address in ["localhost", "::1:7000", "host:0", "http://host:1", ":1"] {
        assert!(
            error(id_with(|_, _, c| c[0].address = address.into())).contains("host:port"),
            "{address}"
        );
    }
    for name in ["", "a b", "<b>", "-x", "=cmd", &"a".repeat(33)] {
        assert!(name.parse::<MemberName>().is_err(), "{name}");
    }
}

#[test]
fn each_rule_of_the_policy_has_its_own_tag() {
    let committee = committee(3);
    type Change = fn(&mut Request);
    let cases: &[(&str, Change)] = &[
        ("wrong-committee", |r| r.committee.0[0] ^= 1),
        ("wrong-network", |r| r.network = Network::Bitcoin),
        ("key-unspendable", |r| r.owner = *output::NUMS),
        ("key-unspendable", |r| r.validator = *output::NUMS),
        ("stake-too-small", |r| r.amount_sat = 999_999),
        ("stake-too-large", |r| r.amount_sat = 100_000_000_001),
        ("lock-too-short", |r| r.lock = Lock::Blocks(19)),
        ("lock-too-short", |r| {
            r.lock = Lock::Until(START.plus(19u32))
        }),
        ("lock-too-short", |r| r.lock = Lock::Until(Height(5))),
        ("lock-too-long", |r| {
            r.lock = Lock::Until(START.plus(65_536u32))
        }),
        ("lock-invalid", |r| {
            r.lock = Lock::Until(Height(500_000_000))
        }),
        ("unbonding-too-short", |r| r.unbonding_blocks = 9),
        ("unbonding-too-long", |r| r.unbonding_blocks = 4_321),
        ("fee-too-low", |r| r.fee_sat = 999),
        ("fee-too-high", |r| r.fee_sat = 10_001),
        ("funding-too-large", |r| {
            r.funding.output[0].script_pubkey = vec![0; 10_000].into()
        }),
        ("funding-invalid", |r| r.funding.input.clear()),
        ("funding-invalid", |r| {
            r.funding.input.push(r.funding.input[0].clone())
        }),
        ("funding-invalid", |r| {
            r.funding.input[0].previous_output = OutPoint::null()
        }),
        ("funding-invalid", |r| {
            r.funding.input[0].witness = Witness::from_slice(&[[1]])
        }),
        ("stake-output-mismatch", |r| r.stake_output = 0),
        ("stake-output-mismatch", |r| r.stake_output = 2),
    ];
    for (tag, change) in cases {
        let mut request = request(&committee);
        change(&mut request);
        assert_eq!(
            committee
                .admit(&request, Some(START))
                .unwrap_err()
                .tag
                .as_str(),
            *tag
        );
    }
    let at_the_edge = Request {
        lock: Lock::Until(START.plus(20u32)),
        fee_sat: 10_000,
        ..request(&committee)
    };
    assert_eq!(committee.admit(&at_the_edge, Some(START)), Ok(()));
    assert_eq!(
        committee.admit(&at_the_edge, None).unwrap_err().tag,
        Tag::ChainUnknown
    );
    assert_eq!(
        Request {
            amount_sat: 2_809,
            ..request(&committee)
        }
        .check_shape()
        .unwrap_err()
        .tag,
        Tag::StakeBelowFees
    );
}

#[test]
fn a_coordinators_url_is_http_without_a_password() {
    let with = |url: &str| {
        Committee::new(
            terms(),
            members(2),
            vec![CoordinatorEntry {
                url: Some(url.into()),
                ..coordinators().remove(0)
            }],
        )
    };
    assert_eq!(
        with("https://hub.example:7480").unwrap().coordinators()[0]
            .url
            .as_deref(),
        Some("https://hub.example:7480")
    );
    for url in [
        "hub.example",
        "http://",
        "http://a b",
        "http://user:secret@hub.example",
        "hub.example/secret",
        "htps://hub.example?token=secret",
    ] {
        assert!(
            matches!(with(url), Err(CommitteeError::Url(shown)) if !shown.contains("secret")),
            "{url}"
        );
    }
}

#[test]
fn terms_at_their_limits_are_taken_and_one_step_past_them_refused() {
    type Change = fn(&mut Terms, u16);
    let cases: &[(&str, Change)] = &[
        ("each kind once", |t, past| {
            t.policy.bond_kinds = vec![BondKind::Validator; 1 + usize::from(past)]
        }),
        ("min_fee_sat", |t, past| {
            t.policy.min_fee_sat = 10_000 + u32::from(past)
        }),
        ("commit_blocks", |t, past| {
            t.fallback.commit_blocks = 3 - past
        }),
        ("max_fee_age", |t, past| t.fallback.max_fee_age = 3 - past),
        ("max_roster_age", |t, past| {
            t.policy.max_roster_age = 11 - past
        }),
    ];
    for (field, change) in cases {
        assert!(id_with(|terms, _, _| change(terms, 0)).is_ok(), "{field}");
        assert!(
            id_with(|terms, _, _| change(terms, 1))
                .unwrap_err()
                .to_string()
                .contains(field),
            "{field}"
        );
    }
    assert_eq!(
        [1, 2, 9, 10].map(|members| fallback::Rules::for_members(members).min_members),
        [1, 2, 5, 6]
    );
}

#[test]
fn the_least_stake_pays_two_fees_and_two_anchors_and_leaves_no_dust() {
    let check = |sat| {
        let mut request = Request {
            amount_sat: sat,
            ..request(&committee(2))
        };
        request.funding.output[1].value = bitcoin::Amount::from_sat(sat);
        request.check_shape().map_err(|refusal| refusal.tag)
    };
    assert_eq!(
        [2_809, 2_810].map(check),
        [Err(Tag::StakeBelowFees), Ok(())]
    );
}
