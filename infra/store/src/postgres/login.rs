//! Beginning a session with one server on the driver's behalf.
//!
//! The driver answers the server's password challenges itself. It is told that the login has
//! succeeded only once the server has proved to be of the wanted kind, so until then it can be
//! given the challenges of another.

use tokio::net::UnixStream;

use super::failure::Failure;
use super::message::{Message, ServerError, not_postgres, read_body, send, startup, tag};
use super::passfile::NoPassword;
use super::settings::{Settings, Target};
use super::socket::Stream;

/// The most messages that are read while waiting for a server to be ready.
const MAX_MESSAGES: usize = 100;

/// Gives `t` or `f` for whether the server is a standby, and then whether the session is read-only.
const ASK_KIND: &str = "SELECT pg_catalog.concat(pg_catalog.pg_is_in_recovery(),
     pg_catalog.current_setting('transaction_read_only')::bool)\0";

/// What an authentication message asks for.
enum Request {
    /// The login has succeeded.
    Nothing,
    /// A password, plain or hashed.
    Password,
    /// The next step of a SCRAM exchange.
    ScramStep,
    /// The server's proof, which ends a SCRAM exchange.
    ScramEnd,
    Unsupported,
}

impl Request {
    fn of(body: &[u8]) -> Self {
        match body.first_chunk().copied().map(u32::from_be_bytes) {
            Some(0) => Self::Nothing,
            Some(3 | 5) => Self::Password,
            Some(10 | 11) => Self::ScramStep,
            Some(12) => Self::ScramEnd,
            _ => Self::Unsupported,
        }
    }
}

/// The driver's end of a connection that has no server yet.
pub(super) struct Driver {
    pub(super) stream: UnixStream,
    /// Whether it is in the middle of answering one server, and so cannot be given to another.
    pub(super) is_answering: bool,
}

impl Driver {
    /// Takes a new connection of the driver, and discards its startup message.
    pub(super) async fn accept(mut stream: UnixStream) -> std::io::Result<Self> {
        read_body(&mut stream).await?;
        Ok(Self {
            stream,
            is_answering: false,
        })
    }

    /// Passes on a server's challenge, and passes back the driver's answer.
    async fn answer(
        &mut self,
        challenge: &Message,
        server: &mut Box<dyn Stream>,
    ) -> Result<(), Failure> {
        self.is_answering = true;
        self.tell(challenge).await?;
        let answer = Message::read(&mut self.stream).await;
        let answer = answer.map_err(Failure::Abandoned)?;
        Ok(send(server, &answer.encode()).await?)
    }

    async fn tell(&mut self, message: &Message) -> Result<(), Failure> {
        let sent = send(&mut self.stream, &message.encode()).await;
        sent.map_err(Failure::Abandoned)
    }
}

/// A server that is ready for queries.
pub(super) struct Session {
    pub(super) server: Box<dyn Stream>,
    /// The messages that tell the driver so, which it has not been sent yet.
    pub(super) welcome: Vec<u8>,
}

impl Session {
    /// Logs in to `server`. It is given the password only if `password` allows that.
    pub(super) async fn begin(
        mut server: Box<dyn Stream>,
        driver: &mut Driver,
        settings: &Settings,
        password: &Result<(), NoPassword>,
    ) -> Result<Self, Failure> {
        send(&mut server, &startup_message(settings)).await?;
        let mut welcome = Vec::new();
        for position in 0..MAX_MESSAGES {
            let message = Message::read(&mut server).await?;
            match message.tag {
                tag::ERROR if position == 0 => {
                    return Err(Failure::Rejected(ServerError::parse(&message.body)));
                }
                tag::ERROR => return Err(Failure::Server(ServerError::parse(&message.body))),
                tag::AUTHENTICATION => match Request::of(&message.body) {
                    Request::Nothing => welcome.extend(message.encode()),
                    request @ (Request::Password | Request::ScramStep) => {
                        password.clone().map_err(Failure::NoPassword)?;
                        driver.answer(&message, &mut server).await?;
                        driver.is_answering = matches!(request, Request::ScramStep);
                    }
                    Request::ScramEnd => {
                        driver.tell(&message).await?;
                        driver.is_answering = false;
                    }
                    Request::Unsupported => return Err(Failure::UnsupportedLogin),
                },
                tag::PARAMETER_STATUS | tag::BACKEND_KEY => welcome.extend(message.encode()),
                tag::READY => {
                    welcome.extend(message.encode());
                    return Ok(Self { server, welcome });
                }
                // A notice is of no use to anyone here.
                _ => {}
            }
        }
        Err(not_postgres().into())
    }

    /// Ends the session unless the server is what `target` asks for.
    pub(super) async fn require(mut self, target: Target) -> Result<Self, Failure> {
        if target == Target::Any {
            return Ok(self);
        }
        let Some(objection) = self.ask_kind().await?.objection(target) else {
            return Ok(self);
        };
        _ = send(&mut self.server, &Message::new(tag::TERMINATE, []).encode()).await;
        Err(Failure::Unsuitable(objection))
    }

    async fn ask_kind(&mut self) -> Result<Kind, Failure> {
        send(
            &mut self.server,
            &Message::new(tag::QUERY, ASK_KIND).encode(),
        )
        .await?;
        let mut kind = None;
        for _ in 0..MAX_MESSAGES {
            let message = Message::read(&mut self.server).await?;
            match (message.tag, &message.body[..]) {
                (tag::DATA_ROW, [.., standby, read_only]) => {
                    kind = Some(Kind {
                        is_standby: *standby == b't',
                        is_read_only: *read_only == b't',
                    });
                }
                (tag::ERROR, body) => return Err(Failure::Server(ServerError::parse(body))),
                (tag::READY, _) => return kind.ok_or(not_postgres().into()),
                _ => {}
            }
        }
        Err(not_postgres().into())
    }
}

fn startup_message(settings: &Settings) -> Vec<u8> {
    let mut parameters = vec![
        ("user", settings.user.as_str()),
        ("database", &settings.database),
        ("application_name", &settings.application_name),
        // The driver decodes values on these four assumptions.
        ("client_encoding", "UTF8"),
        ("DateStyle", "ISO, MDY"),
        ("TimeZone", "UTC"),
        ("extra_float_digits", "2"),
    ];
    if let Some(options) = &settings.options {
        parameters.push(("options", options));
    }
    startup(&parameters)
}

/// What `target_session_attrs` tells servers apart by.
#[derive(Clone, Copy)]
struct Kind {
    is_standby: bool,
    is_read_only: bool,
}

impl Kind {
    /// Says how such a server differs from `target`, if it does.
    fn objection(self, target: Target) -> Option<&'static str> {
        match target {
            Target::ReadWrite if self.is_read_only => Some("the server is read-only"),
            Target::ReadOnly if !self.is_read_only => Some("the server is not read-only"),
            Target::Primary if self.is_standby => Some("the server is a standby"),
            Target::Standby if !self.is_standby => Some("the server is not a standby"),
            _ => None,
        }
    }
}
