//! Which version two ends settle on, and what each version then carries.

use std::time::Duration;

use covenant_protocol::wire::{
    CoordinatorHello, InstanceId, Instruction, Introduction, Role, Siblings, SignerHello,
};
use tokio::sync::mpsc;

use super::*;

const ATTEMPT: AttemptId = AttemptId([7; 16]);

fn introduction(role: Role) -> Introduction {
    Introduction {
        role,
        instance: InstanceId([4; 16]),
        capacity: 3,
        secret_lifetime: Duration::from_secs(5),
    }
}

fn listen_for_all_versions() -> Listener {
    let address = "127.0.0.1:0".parse().unwrap();
    Listener::bind_all_versions(address, &key(COORDINATOR), committee()).unwrap()
}

async fn admit(listener: &Listener) -> Result<SignerLink, LinkError> {
    listener.accept().await.unwrap().admit().await
}

/// Dials as a signer of `role`. Returns what the coordinator and the signer each get.
async fn meet_as(
    listener: &Listener,
    role: Role,
    committee: CommitteeId,
) -> (
    Result<SignerLink, LinkError>,
    Result<CoordinatorLink, LinkError>,
) {
    let entry = entry(listener.address().unwrap());
    let key = key(0);
    tokio::join!(
        admit(listener),
        dial_as(&entry, &key, committee, introduction(role))
    )
}

/// Returns the coordinator's and the signer's end of a primary's link.
async fn link(listener: &Listener) -> (SignerLink, CoordinatorLink) {
    let (admitted, dialled) = meet_as(listener, Role::Primary, committee().id()).await;
    (admitted.unwrap(), dialled.unwrap())
}

/// Completes a handshake that offers `versions`, and sends no hello.
async fn handshake(address: SocketAddr, versions: &[u8]) -> quinn::Connection {
    let tls = tls::client_config(&key(0), key(COORDINATOR).public(), versions);
    let endpoint = quinn::Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
    let connecting = endpoint.connect_with(quinn::ClientConfig::new(tls), address, "covenant");
    connecting.unwrap().await.unwrap()
}

/// The beginning of a round 1, which is all of it that the transport reads.
fn commit_bytes(attempt: AttemptId) -> Vec<u8> {
    [&[1, 1][..], &attempt.0].concat()
}

fn refusal(tag: Tag) -> Answer {
    Answer::Refused(Refusal::new(tag, "no"))
}

#[tokio::test]
async fn new_ends_settle_on_version_2_and_the_coordinator_learns_who_the_signer_is() {
    let listener = listen_for_all_versions();
    for role in [Role::Primary, Role::Standby] {
        let (admitted, dialled) = meet_as(&listener, role, committee().id()).await;
        assert!(dialled.is_ok());
        let signer = admitted.unwrap();
        assert_eq!(signer.introduction(), Some(introduction(role)));
        assert!(signer.address().ip().is_loopback());
    }
}

#[tokio::test]
async fn a_signer_of_version_1_is_admitted_and_asked_by_a_new_coordinator() {
    let listener = listen_for_all_versions();
    let address = listener.address().unwrap();
    let (admitted, _dialled) = meet(&listener, &entry(address), &key(0), committee().id()).await;
    assert_eq!(admitted.unwrap().introduction(), None);
    assert_largest_query_passes(&listener, address).await;
}

#[tokio::test]
async fn a_program_that_offers_the_public_versions_and_says_the_public_hello_is_admitted() {
    let listener = listen_for_all_versions();
    let committee = committee().id();
    let hello = Hello { committee };
    let signer = async {
        let connection = handshake(listener.address().unwrap(), wire::VERSIONS).await;
        stream::call(&connection, &hello.encode()).await
    };
    let (admitted, reply) = tokio::join!(admit(&listener), signer);
    assert_eq!(admitted.unwrap().introduction(), None);
    assert_eq!(Hello::decode(&reply.unwrap()), Ok(hello));
}

#[tokio::test]
async fn a_coordinator_of_version_1_admits_a_primary_and_never_a_standby() {
    let listener = listen("127.0.0.1:0");
    let (signer, _coordinator) = link(&listener).await;
    assert_eq!(signer.introduction(), None);

    let (admitted, dialled) = meet_as(&listener, Role::Standby, committee().id()).await;
    assert!(matches!(admitted, Err(LinkError::NoCommonVersion)));
    assert!(matches!(dialled, Err(LinkError::NoCommonVersion)));

    // Nor does it admit a standby that acts as a primary for a while.
    let entry = entry(listener.address().unwrap());
    let key = key(0);
    let dialling = dial_version_2(&entry, &key, committee().id(), introduction(Role::Primary));
    let (admitted, _) = tokio::join!(admit(&listener), dialling);
    assert!(matches!(admitted, Err(LinkError::NoCommonVersion)));
}

#[tokio::test]
async fn on_version_2_both_ends_learn_that_their_committees_differ() {
    let other = CommitteeId([5; 32]);
    let (admitted, dialled) = meet_as(&listen_for_all_versions(), Role::Standby, other).await;
    assert!(matches!(admitted, Err(LinkError::OtherCommittee(id)) if id == other));
    assert!(matches!(dialled, Err(LinkError::OtherCommittee(id)) if id == committee().id()));
}

#[tokio::test]
async fn a_signers_hello_of_another_version_than_the_handshakes_is_refused() {
    let listener = listen_for_all_versions();
    let committee = committee().id();
    let first = Hello { committee }.encode();
    let second = SignerHello {
        committee,
        introduction: introduction(Role::Standby),
    };
    for (negotiated, hello) in [(2, first), (1, second.encode())] {
        let signer = async {
            let connection = handshake(listener.address().unwrap(), &[negotiated]).await;
            stream::call(&connection, &hello).await
        };
        let (admitted, _) = tokio::join!(admit(&listener), signer);
        let expected = DecodeError::Version(hello[0]);
        assert!(matches!(admitted, Err(LinkError::Malformed(error)) if error == expected));
    }
}

#[tokio::test]
async fn a_coordinators_hello_of_another_version_than_the_handshakes_is_refused() {
    let committee = committee().id();
    let first = Hello { committee }.encode();
    let second = CoordinatorHello { committee }.encode();
    for (negotiated, hello) in [(2, first), (1, second)] {
        let tls = tls::server_config(&key(COORDINATOR), [key(0).public()], &[negotiated]);
        let config = quinn::ServerConfig::with_crypto(tls);
        let endpoint = quinn::Endpoint::server(config, "127.0.0.1:0".parse().unwrap()).unwrap();
        let coordinator = async {
            let connection = endpoint.accept().await.unwrap().await.unwrap();
            let (mut outgoing, incoming) = connection.accept_bi().await.unwrap();
            stream::send(&mut outgoing, &hello).await.unwrap();
            (connection, incoming)
        };
        let entry = entry(endpoint.local_addr().unwrap());
        let key = key(0);
        let dialling = dial_as(&entry, &key, committee, introduction(Role::Primary));
        let (_kept_open, dialled) = tokio::join!(coordinator, dialling);
        let expected = DecodeError::Version(hello[0]);
        assert!(matches!(dialled, Err(LinkError::Malformed(error)) if error == expected));
    }
}

#[tokio::test]
async fn a_release_succeeds_only_with_the_signers_confirmation() {
    let listener = listen_for_all_versions();
    let (signer, coordinator) = link(&listener).await;
    let read_release = async || {
        let mut exchange = coordinator.accept().await.unwrap();
        let instruction = exchange.instruction().await.unwrap();
        assert_eq!(instruction, Instruction::Release(ATTEMPT));
        exchange
    };
    let (released, ()) = tokio::join!(signer.release(ATTEMPT), async {
        read_release().await.confirm_release().await.unwrap();
    });
    assert!(released.is_ok());

    let (released, ()) = tokio::join!(signer.release(ATTEMPT), async {
        drop(read_release().await);
    });
    assert!(released.is_err());
}

#[tokio::test]
async fn a_link_of_version_1_carries_no_message_of_version_2() {
    let listener = listen("127.0.0.1:0");
    let (signer, coordinator) = link(&listener).await;
    let release = Instruction::Release(ATTEMPT).encode();
    let (_, read) = tokio::join!(signer.ask(&release), async {
        coordinator.accept().await.unwrap().instruction().await
    });
    assert!(matches!(
        read,
        Err(LinkError::Malformed(DecodeError::Version(2)))
    ));
}

#[tokio::test]
async fn on_version_1_a_release_is_a_round_2_without_keys_that_the_signer_must_understand() {
    let listener = listen("127.0.0.1:0");
    let (signer, coordinator) = link(&listener).await;
    for (tag, is_released) in [
        (Tag::KeyListInvalid, true),
        (Tag::AttemptUnknown, true),
        (Tag::AlreadySigned, true),
        (Tag::Malformed, false),
    ] {
        let (released, ()) = tokio::join!(signer.release(ATTEMPT), async {
            let mut exchange = coordinator.accept().await.unwrap();
            let Ok(Query::Sign(sign)) = exchange.query().await else {
                panic!("not a round 2");
            };
            assert_eq!((sign.attempt, sign.keys.len()), (ATTEMPT, 0));
            exchange.answer(&refusal(tag)).await.unwrap();
        });
        assert_eq!(released.is_ok(), is_released, "{tag}");
    }
}

#[tokio::test]
async fn on_version_1_a_release_waits_for_a_round_1_whose_caller_has_given_up() {
    let listener = listen("127.0.0.1:0");
    let (signer, coordinator) = link(&listener).await;
    let commit = commit_bytes(ATTEMPT);
    let unanswered = tokio::select! {
        answer = signer.ask(&commit) => panic!("{answer:?}"),
        exchange = coordinator.accept() => exchange.unwrap(),
    };

    // Streams arrive in the order in which they were opened. So the first release shows that it
    // waits by letting the second, which has nothing to wait for, go first.
    let other = AttemptId([8; 16]);
    let refuse_next = async || {
        let mut exchange = coordinator.accept().await.unwrap();
        let attempt = exchange.query().await.unwrap().attempt();
        exchange
            .answer(&refusal(Tag::KeyListInvalid))
            .await
            .unwrap();
        attempt
    };
    let (first, second, ()) = tokio::join!(biased; signer.release(ATTEMPT), signer.release(other), async {
        assert_eq!(refuse_next().await, other);
        unanswered.answer(&refusal(Tag::Busy)).await.unwrap();
        assert_eq!(refuse_next().await, ATTEMPT);
    });
    assert!(first.is_ok() && second.is_ok());
}

#[tokio::test]
async fn a_signer_is_told_its_siblings_and_its_acknowledgement_is_a_sign_of_life() {
    let listener = listen_for_all_versions();
    let (signer, coordinator) = link(&listener).await;
    let siblings = Siblings(vec![(Role::Standby, Some(InstanceId([4; 16]))); 16]);
    let (sender, mut told) = mpsc::unbounded_channel();
    let heard_before = signer.packets_heard();
    signer.tell_siblings(&siblings);
    let forward = |siblings| _ = sender.send(siblings);
    tokio::select! {
        end = coordinator.exchange_datagrams(|| heartbeat(1), |_| (), forward) => panic!("{end}"),
        told = told.recv() => assert_eq!(told, Some(siblings)),
    }
    let grows = async {
        while signer.packets_heard() == heard_before {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(15), grows)
        .await
        .unwrap();
}

#[tokio::test]
async fn on_version_1_pings_are_no_queries_and_do_not_use_up_the_streams() {
    let listener = listen("127.0.0.1:0");
    let (signer, coordinator) = link(&listener).await;
    let commit = commit_bytes(ATTEMPT);
    let read_all = async {
        loop {
            let mut exchange = coordinator.accept().await.unwrap();
            match exchange.query().await {
                Err(LinkError::Lost(_)) => {}
                _ => exchange.answer(&refusal(Tag::Busy)).await.unwrap(),
            }
        }
    };
    let ping_and_ask = async {
        for _ in 0..20 {
            for _ in 0..100 {
                signer.ping(&Siblings::default());
            }
            assert_eq!(signer.ask(&commit).await.unwrap(), refusal(Tag::Busy));
        }
    };
    tokio::select! {
        () = read_all => {}
        done = tokio::time::timeout(Duration::from_secs(60), ping_and_ask) => done.unwrap(),
    }
}
