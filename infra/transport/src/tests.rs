mod version_2;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use covenant_protocol::fallback::Rules;
use covenant_protocol::wire::{Answer, Heartbeat, Hello, MAX_QUERY_BYTES, Query, Sign};
use covenant_protocol::*;
use tokio::net::UdpSocket;

use crate::*;

const COORDINATOR: u8 = 9;

fn seed(number: u8) -> NodeSeed {
    NodeSeed::new([number; 32].into())
}

fn key(number: u8) -> NodeKey {
    NodeKey::new(&seed(number))
}

/// Returns the committee file's entry for a coordinator at `address`.
fn entry(address: impl ToString) -> CoordinatorEntry {
    CoordinatorEntry {
        address: address.to_string(),
        transport_key: key(COORDINATOR).public(),
        url: None,
    }
}

fn committee() -> Arc<Committee> {
    let member = |i: u8| Member {
        name: format!("m{i}").parse().unwrap(),
        identity: seed(i).identity().public(),
        transport_key: key(i).public(),
    };
    let policy = Policy::default();
    let fallback = Rules::for_members(2);
    let terms = Terms {
        network: bitcoin::Network::Regtest,
        start_height: Height(0),
        policy,
        fallback,
    };
    Arc::new(
        Committee::new(
            terms,
            vec![member(0), member(1)],
            vec![entry("localhost:1")],
        )
        .unwrap(),
    )
}

fn listen(address: &str) -> Listener {
    Listener::bind(address.parse().unwrap(), &key(COORDINATOR), committee()).unwrap()
}

/// Dials `entry` with `key` as a member of committee `id`. Returns what the coordinator and the
/// signer each get.
async fn meet(
    listener: &Listener,
    entry: &CoordinatorEntry,
    key: &NodeKey,
    id: CommitteeId,
) -> (
    Result<SignerLink, LinkError>,
    Result<CoordinatorLink, LinkError>,
) {
    tokio::join!(
        async { listener.accept().await.unwrap().admit().await },
        dial(entry, key, id)
    )
}

async fn assert_largest_query_passes(listener: &Listener, address: impl ToString) {
    let (admitted, dialled) = meet(listener, &entry(address), &key(1), committee().id()).await;
    let signer = admitted.unwrap();
    let coordinator = dialled.unwrap();
    assert_eq!(signer.member(), MemberIndex(1));
    let keys = vec![MemberKey([2; 33]); MAX_MEMBERS];
    let nonces = [PublicNonce([3; 66]); 3];
    let query = Query::Sign(Box::new(Sign {
        attempt: AttemptId([1; 16]),
        keys,
        nonces,
    }));
    let bytes = query.encode();
    let answer = Answer::Refused(Refusal::new(Tag::Busy, "later"));
    let (got, ()) = tokio::join!(signer.ask(&bytes), async {
        let mut exchange = coordinator.accept().await.unwrap();
        assert_eq!(exchange.query().await.unwrap(), query);
        exchange.answer(&answer).await.unwrap();
    });
    assert_eq!(got.unwrap(), answer);
}

#[tokio::test]
async fn a_member_connects_by_ipv4_and_by_name() {
    let listener = listen("127.0.0.1:0");
    let address = listener.address().unwrap();
    assert_largest_query_passes(&listener, address).await;
    assert_largest_query_passes(&listener, format!("localhost:{}", address.port())).await;
}

fn heartbeat(height: u32) -> Heartbeat {
    Heartbeat {
        height: Some(Height(height)),
        refuses_attempts: false,
    }
}

#[tokio::test]
async fn each_end_hears_the_others_heartbeat() {
    let listener = listen("127.0.0.1:0");
    let entry = entry(listener.address().unwrap());
    let (admitted, dialled) = meet(&listener, &entry, &key(1), committee().id()).await;
    let signer = admitted.unwrap();
    let coordinator = dialled.unwrap();
    let (at_coordinator, mut from_signer) = tokio::sync::mpsc::unbounded_channel();
    let (at_signer, mut from_coordinator) = tokio::sync::mpsc::unbounded_channel();
    let both_heard = async { (from_signer.recv().await, from_coordinator.recv().await) };
    let heard = tokio::select! {
        end = signer.exchange_heartbeats(|| heartbeat(1), |heard| _ = at_coordinator.send(heard)) => panic!("{end}"),
        end = coordinator.exchange_heartbeats(|| heartbeat(2), |heard| _ = at_signer.send(heard)) => panic!("{end}"),
        heard = both_heard => heard,
    };
    assert_eq!(heard, (Some(heartbeat(2)), Some(heartbeat(1))));
}

#[tokio::test]
async fn a_peer_that_takes_no_datagrams_is_sent_none_and_keeps_its_link() {
    let listener = listen("127.0.0.1:0");
    // The first release dials with these settings, and closes a link on which a datagram arrives.
    let mut transport = quinn::TransportConfig::default();
    transport.datagram_receive_buffer_size(None);
    let tls = tls::client_config(&key(1), key(COORDINATOR).public(), &[1]);
    let mut config = quinn::ClientConfig::new(tls);
    config.transport_config(Arc::new(transport));
    let endpoint = quinn::Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
    let answer = Answer::Refused(Refusal::new(Tag::Busy, "later"));

    let signer = async {
        let connecting = endpoint.connect_with(config, listener.address().unwrap(), "covenant");
        let connection = connecting.unwrap().await.unwrap();
        let committee = committee().id();
        let hello = Hello { committee }.encode();
        stream::call(&connection, &hello).await.unwrap();
        let (mut outgoing, _incoming) = connection.accept_bi().await.unwrap();
        stream::send(&mut outgoing, &answer.encode()).await.unwrap();
        connection.closed().await
    };
    let coordinator = async {
        let link = listener.accept().await.unwrap().admit().await.unwrap();
        let has_tried = tokio::sync::Notify::new();
        let ours = || {
            has_tried.notify_one();
            heartbeat(1)
        };
        let ask = async {
            has_tried.notified().await;
            link.ask(b"a query").await
        };
        tokio::select! {
            end = link.exchange_heartbeats(ours, |heard| panic!("{heard:?}")) => Err(end),
            answer = ask => answer,
        }
    };
    tokio::select! {
        end = signer => panic!("{end}"),
        got = coordinator => assert_eq!(got.unwrap(), answer),
    }
}

mod needs_ipv6 {
    use super::*;

    #[tokio::test]
    #[ignore = "needs IPv6"]
    async fn a_member_connects_by_ipv6() {
        std::net::UdpSocket::bind("[::1]:0").expect("this test needs IPv6 on loopback");
        let listener = listen("[::1]:0");
        assert_largest_query_passes(&listener, listener.address().unwrap()).await;
    }
}

#[tokio::test]
async fn no_packet_exceeds_what_an_mtu_of_1280_carries() {
    let listener = listen("127.0.0.1:0");
    let server = listener.address().unwrap();
    let relay = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = relay.local_addr().unwrap();
    let largest = Arc::new(AtomicUsize::new(0));
    let seen = Arc::clone(&largest);
    tokio::spawn(async move {
        let mut packet = vec![0; 65_536];
        let mut client = None::<SocketAddr>;
        while let Ok((len, from)) = relay.recv_from(&mut packet).await {
            seen.fetch_max(len, Ordering::Relaxed);
            let to = if from == server {
                client.unwrap()
            } else {
                client = Some(from);
                server
            };
            relay.send_to(&packet[..len], to).await.unwrap();
        }
    });
    assert_largest_query_passes(&listener, address).await;
    // IPv6 and UDP headers take 48 bytes.
    assert!((1_200..=1_280 - 48).contains(&largest.load(Ordering::Relaxed)));
}

#[tokio::test]
async fn a_strangers_key_gets_no_further_than_the_handshake_at_either_end() {
    let listener = listen("127.0.0.1:0");
    let real = entry(listener.address().unwrap());
    let other = CoordinatorEntry {
        transport_key: key(7).public(),
        ..real.clone()
    };
    for (entry, key) in [(real, key(7)), (other, key(0))] {
        let results = meet(&listener, &entry, &key, committee().id()).await;
        assert!(
            matches!(
                results,
                (Err(LinkError::Stranger), Err(LinkError::Stranger))
            ),
            "{:?}",
            results.0
        );
    }
}

#[tokio::test]
async fn showing_a_members_public_key_without_its_secret_fails_the_handshake() {
    let listener = listen("127.0.0.1:0");
    let mut impostor = key(7);
    let shown = key(0).certified.cert.clone();
    let signer = Arc::clone(&impostor.certified.key);
    impostor.certified = Arc::new(rustls::sign::CertifiedKey::new(shown, signer));
    let (admitted, dialled) = meet(
        &listener,
        &entry(listener.address().unwrap()),
        &impostor,
        committee().id(),
    )
    .await;
    for error in [admitted.err(), dialled.err()] {
        assert!(
            matches!(&error, Some(LinkError::Lost(cause)) if cause.contains("BadSignature")),
            "{error:?}"
        );
    }
}

#[tokio::test]
async fn both_ends_learn_that_their_committees_differ() {
    let listener = listen("127.0.0.1:0");
    let results = meet(
        &listener,
        &entry(listener.address().unwrap()),
        &key(0),
        CommitteeId([5; 32]),
    )
    .await;
    assert!(matches!(
        results.0,
        Err(LinkError::OtherCommittee(CommitteeId([5, ..])))
    ));
    assert!(matches!(results.1, Err(LinkError::OtherCommittee(id)) if id == committee().id()));
}

#[tokio::test]
async fn an_oversized_query_is_cut_off() {
    let listener = listen("127.0.0.1:0");
    let (admitted, dialled) = meet(
        &listener,
        &entry(listener.address().unwrap()),
        &key(0),
        committee().id(),
    )
    .await;
    let signer = admitted.unwrap();
    let coordinator = dialled.unwrap();
    let flood = vec![1; 10 * MAX_QUERY_BYTES];
    let (asked, read) = tokio::join!(signer.ask(&flood), async {
        coordinator.accept().await.unwrap().query().await
    });
    assert!(matches!(
        read,
        Err(LinkError::Malformed(DecodeError::TooLarge))
    ));
    // The signer has stopped the stream.
    assert!(matches!(asked, Err(LinkError::Lost(_))), "{asked:?}");
}

#[tokio::test]
async fn a_later_release_at_either_end_falls_back_to_version_1_or_both_learn_that_it_cannot() {
    let meet_with = async |coordinator_versions: &[u8], signer_versions: &[u8]| {
        let address = "127.0.0.1:0".parse().unwrap();
        let listener = Listener::bind_offering(
            coordinator_versions,
            address,
            &key(COORDINATOR),
            committee(),
        )
        .unwrap();
        let entry = entry(listener.address().unwrap());
        let signer = key(0);
        let (admitted, dialled) = tokio::join!(
            async { listener.accept().await.unwrap().admit().await },
            dial::dial_offering(signer_versions, &entry, &signer, committee().id(), None)
        );
        [admitted.err(), dialled.err()]
    };
    assert!(matches!(meet_with(&[3, 1], &[1]).await, [None, None]));
    assert!(matches!(meet_with(&[1], &[3, 1]).await, [None, None]));
    for error in meet_with(&[1], &[3]).await {
        assert!(
            matches!(error, Some(LinkError::NoCommonVersion)),
            "{error:?}"
        );
    }
}
