//! The value of each parameter: the URL's, or else the environment's.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::parameters::{PARAMETERS, Support};
use super::url::{Url, UrlError};

/// Looks up an environment variable.
pub(super) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

struct Value {
    text: String,
    /// The name of the parameter or the variable that gave it, which is what an error must name.
    source: &'static str,
}

/// The parameters that have a value, none of which asks for something unsupported.
pub(super) struct Values(BTreeMap<&'static str, Value>);

impl Values {
    pub(super) fn gather(mut url: Url, environment: Environment<'_>) -> Result<Self, UrlError> {
        if let (Some(stated), Some(inherited)) =
            (url.values.get("options"), environment("PGOPTIONS"))
            && !inherited.is_empty()
            && *stated != inherited
        {
            return Err(UrlError::RepeatedOptions);
        }
        let mut values = BTreeMap::new();
        for parameter in PARAMETERS {
            let from_url = url.values.remove(parameter.name).map(|text| Value {
                text,
                source: parameter.name,
            });
            let from_environment = || {
                let source = parameter.variable?;
                let text = environment(source)?;
                Some(Value { text, source })
            };
            if let Some(value) = from_url.or_else(from_environment) {
                check_support(parameter.support, &value)?;
                values.insert(parameter.name, value);
            }
        }
        if environment("PGREQUIRESSL").is_some_and(|text| text.starts_with('1')) {
            values.entry("sslmode").or_insert(Value {
                text: "require".to_owned(),
                source: "PGREQUIRESSL",
            });
        }
        Ok(Self(values))
    }

    /// Returns a parameter's value, unless it is empty.
    pub(super) fn text(&self, name: &str) -> Option<&str> {
        let text = self.0.get(name)?.text.as_str();
        (!text.is_empty()).then_some(text)
    }

    /// Returns the entries of a parameter that has one for each host.
    pub(super) fn list(&self, name: &str) -> Vec<&str> {
        let text = self.text(name);
        text.map_or_else(Vec::new, |text| text.split(',').collect())
    }

    /// Returns what `read` makes of a parameter's value. If that is nothing, the error says what was
    /// `expected`.
    pub(super) fn read<T>(
        &self,
        name: &'static str,
        expected: &'static str,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, UrlError> {
        let value = self.0.get(name);
        value
            .map(|value| read(&value.text).ok_or(self.invalid(name, expected)))
            .transpose()
    }

    /// Returns a whole number. To libpq a negative one means what 0 does.
    pub(super) fn number(&self, name: &'static str) -> Result<Option<u32>, UrlError> {
        self.read(name, "a whole number", |text| {
            let number: i32 = text.trim().parse().ok()?;
            Some(number.max(0).cast_unsigned())
        })
    }

    pub(super) fn path(&self, name: &'static str) -> Result<Option<PathBuf>, UrlError> {
        match self.text(name) {
            // Other clients take a key itself here. An error about that "file" would print it.
            Some(text) if text.contains("-----BEGIN") => Err(self.invalid(name, "a file's path")),
            text => Ok(text.map(PathBuf::from)),
        }
    }

    /// Returns the error that says what a parameter's value must be.
    pub(super) fn invalid(&self, name: &'static str, expected: &'static str) -> UrlError {
        let source = self.0.get(name).map_or(name, |value| value.source);
        UrlError::Invalid(source, expected)
    }
}

fn check_support(support: Support, value: &Value) -> Result<(), UrlError> {
    match support {
        _ if value.text.is_empty() => Ok(()),
        Support::Full | Support::NoEffect => Ok(()),
        Support::Only(taken) if taken.contains(&value.text.as_str()) => Ok(()),
        Support::Only(taken) => Err(UrlError::UnsupportedValue(value.source, taken)),
        Support::Refused(advice) => Err(UrlError::Unsupported(value.source, advice)),
    }
}
