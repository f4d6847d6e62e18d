//! Relays on loopback that hold everything for a while, in each direction.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: watch::Receiver<Duration>) {
    let (queue, mut queued) = mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
    tokio::spawn(async move {
        while let Some((due, bytes)) = queued.recv().await {
            sleep_until(due).await;
            _ = to.write_all(&bytes).await;
        }
    });
    let mut buffer = [0; 16_384];
    while let Ok(count @ 1..) = from.read(&mut buffer).await {
        _ = queue.send((Instant::now() + *delay.borrow(), buffer[..count].to_vec()));
    }
}

/// Returns the address that stands for `server`.
pub(crate) async fn tcp(
    server: SocketAddr,
    delay: watch::Receiver<Duration>,
) -> anyhow::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let Ok(far) = TcpStream::connect(server).await else {
                continue;
            };
            _ = near.set_nodelay(true).and(far.set_nodelay(true));
            let near = near.into_split();
            let far = far.into_split();
            tokio::spawn(carry(near.0, far.1, delay.clone()));
            tokio::spawn(carry(far.0, near.1, delay.clone()));
        }
    });
    Ok(address)
}

async fn send_late(socket: &Arc<UdpSocket>, to: SocketAddr, bytes: &[u8], delay: Duration) {
    if delay.is_zero() {
        _ = socket.send_to(bytes, to).await;
        return;
    }
    let socket = Arc::clone(socket);
    let bytes = bytes.to_vec();
    let due = Instant::now() + delay;
    tokio::spawn(async move {
        sleep_until(due).await;
        socket.send_to(&bytes, to).await
    });
}

/// Makes `address` stand for `server`.
pub(crate) async fn udp(
    address: SocketAddr,
    server: SocketAddr,
    delay: watch::Receiver<Duration>,
) -> anyhow::Result<()> {
    let near = Arc::new(UdpSocket::bind(address).await?);
    tokio::spawn(async move {
        let mut clients = HashMap::new();
        let mut buffer = [0; 2_048];
        while let Ok((count, client)) = near.recv_from(&mut buffer).await {
            if let Entry::Vacant(place) = clients.entry(client) {
                let far = Arc::clone(place.insert(Arc::new(UdpSocket::bind("127.0.0.1:0").await?)));
                let near = Arc::clone(&near);
                let delay = delay.clone();
                tokio::spawn(async move {
                    let mut buffer = [0; 2_048];
                    while let Ok(count) = far.recv(&mut buffer).await {
                        let delay = *delay.borrow();
                        send_late(&near, client, &buffer[..count], delay).await;
                    }
                });
            }
            let delay = *delay.borrow();
            send_late(&clients[&client], server, &buffer[..count], delay).await;
        }
        anyhow::Ok(())
    });
    Ok(())
}
