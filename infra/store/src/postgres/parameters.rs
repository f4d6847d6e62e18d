//! Every connection parameter of libpq up to PostgreSQL 18, and how much of each is supported.

/// Which values of a parameter are taken.
#[derive(Debug, Clone, Copy)]
pub(super) enum Support {
    /// It means what it means to libpq.
    Full,
    /// It concerns only a feature that is refused, or that no server has any more.
    NoEffect,
    /// These values ask for nothing that is missing. Any other is refused.
    Only(&'static [&'static str]),
    /// Any value is refused, with this advice.
    Refused(&'static str),
}

/// One parameter of libpq.
#[derive(Debug)]
pub(super) struct Parameter {
    pub(super) name: &'static str,
    /// The environment variable that gives its value if the URL does not.
    pub(super) variable: Option<&'static str>,
    pub(super) support: Support,
}

const fn known(name: &'static str, variable: Option<&'static str>, support: Support) -> Parameter {
    Parameter {
        name,
        variable,
        support,
    }
}

const REMOVE: Support = Support::Refused("remove it");

#[rustfmt::skip]
pub(super) const PARAMETERS: &[Parameter] = {
    use Support::{Full, NoEffect, Only, Refused};
    &[
        known("host", Some("PGHOST"), Full),
        known("hostaddr", Some("PGHOSTADDR"), Full),
        known("port", Some("PGPORT"), Full),
        known("dbname", Some("PGDATABASE"), Full),
        known("user", Some("PGUSER"), Full),
        known("password", Some("PGPASSWORD"), Full),
        known("passfile", Some("PGPASSFILE"), Full),
        known("options", Some("PGOPTIONS"), Full),
        known("application_name", Some("PGAPPNAME"), Full),
        known("fallback_application_name", None, Full),
        known("target_session_attrs", Some("PGTARGETSESSIONATTRS"), Full),
        known("connect_timeout", Some("PGCONNECT_TIMEOUT"), Full),
        known("keepalives", None, Full),
        known("keepalives_idle", None, Full),
        known("keepalives_interval", None, Full),
        known("keepalives_count", None, Full),
        known("tcp_user_timeout", None, Full),
        known("sslmode", Some("PGSSLMODE"), Full),
        known("sslrootcert", Some("PGSSLROOTCERT"), Full),
        known("sslcert", Some("PGSSLCERT"), Full),
        known("sslkey", Some("PGSSLKEY"), Full),
        known("sslsni", Some("PGSSLSNI"), Full),
        known("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION"), Full),
        known("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION"), Full),

        known("sslcompression", Some("PGSSLCOMPRESSION"), NoEffect),
        known("krbsrvname", Some("PGKRBSRVNAME"), NoEffect),
        known("gsslib", Some("PGGSSLIB"), NoEffect),
        known("gssdelegation", Some("PGGSSDELEGATION"), NoEffect),

        known("channel_binding", Some("PGCHANNELBINDING"), Only(&["disable", "prefer"])),
        known("gssencmode", Some("PGGSSENCMODE"), Only(&["disable", "prefer"])),
        known("sslcertmode", Some("PGSSLCERTMODE"), Only(&["allow", "disable"])),
        known("sslnegotiation", Some("PGSSLNEGOTIATION"), Only(&["postgres"])),
        known("load_balance_hosts", Some("PGLOADBALANCEHOSTS"), Only(&["disable"])),
        known("replication", None, Only(&["false", "off", "no", "0"])),
        known("min_protocol_version", Some("PGMINPROTOCOLVERSION"), Only(&["3.0"])),
        known("max_protocol_version", Some("PGMAXPROTOCOLVERSION"), Only(&["3.0", "3.2", "latest"])),
        known("client_encoding", Some("PGCLIENTENCODING"), Only(&["UTF8", "utf8", "UTF-8", "utf-8", "auto"])),

        known("service", Some("PGSERVICE"), Refused("write the service's settings in the URL")),
        known("sslpassword", None, Refused("give a key that is not encrypted")),
        known("require_auth", Some("PGREQUIREAUTH"), Refused("use `sslmode=verify-full` instead")),
        known("requirepeer", Some("PGREQUIREPEER"), REMOVE),
        known("sslcrl", Some("PGSSLCRL"), REMOVE),
        known("sslcrldir", Some("PGSSLCRLDIR"), REMOVE),
        known("sslkeylogfile", None, REMOVE),
        known("scram_client_key", None, REMOVE),
        known("scram_server_key", None, REMOVE),
        known("oauth_issuer", None, REMOVE),
        known("oauth_client_id", None, REMOVE),
        known("oauth_client_secret", None, REMOVE),
        known("oauth_scope", None, REMOVE),
    ]
};

/// Returns the parameter with exactly this name.
pub(super) fn named(name: &str) -> Option<&'static Parameter> {
    PARAMETERS.iter().find(|parameter| parameter.name == name)
}

/// Returns the parameter whose name differs from `name` only in case, hyphens and underscores.
pub(super) fn resembling(name: &str) -> Option<&'static Parameter> {
    let plain = |name: &str| name.replace(['-', '_'], "").to_ascii_lowercase();
    let wanted = plain(name);
    PARAMETERS
        .iter()
        .find(|parameter| plain(parameter.name) == wanted)
}
