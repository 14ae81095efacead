//! The options of one call, and the session settings that fill in those it leaves out.

use std::any::Any;

use datafusion::common::{ScalarValue, config_datafusion_err};
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::error::Result;

/// What is wrong, without the place. Callers add the argument or the setting.
pub(crate) type Complaint = String;

/// An option that is `None` takes the session's setting, and then its default.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Options {
    pub seed: Option<i64>,
    pub method: Option<Method>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) enum Method {
    #[default]
    Auto,
    Flat,
    Tree,
}

impl Method {
    const ALL: [Self; 3] = [Self::Auto, Self::Flat, Self::Tree];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Flat => "flat",
            Self::Tree => "tree",
        }
    }
}

/// Each option's name, and what it means as a session setting.
const OPTIONS: [(&str, &str); 2] = [
    ("seed", "The seed of calls that give none. Set it to '' for a fresh seed in each execution."),
    ("method", "The method of calls that give none: auto, flat or tree."),
];

impl Options {
    /// Sets an option from an argument.
    pub(crate) fn set(&mut self, name: &str, value: &ScalarValue) -> Result<(), Complaint> {
        if value.is_null() {
            return Err(format!("{name} is NULL; give it a value or leave it out"));
        }
        self.parse(name, &value.to_string())
    }

    fn parse(&mut self, name: &str, text: &str) -> Result<(), Complaint> {
        let expected = |what: &str| format!("{name} must be {what}, not '{text}'");
        match name {
            "seed" => self.seed = Some(text.parse().map_err(|_| expected("a BIGINT, such as 42"))?),
            "method" => {
                let method = Method::ALL.into_iter().find(|method| method.name().eq_ignore_ascii_case(text));
                self.method = Some(method.ok_or_else(|| expected("'auto', 'flat' or 'tree'"))?);
            }
            _ => {
                let names = OPTIONS.map(|(name, _)| name).join(", ");
                return Err(format!("there is no option '{name}'; the options are: {names}"));
            }
        }
        Ok(())
    }

    /// Each option as text, in the order of [`OPTIONS`].
    fn values(&self) -> [Option<String>; 2] {
        [self.seed.map(|seed| seed.to_string()), self.method.map(|method| method.name().into())]
    }

    /// These options, with the gaps filled from the session.
    pub(crate) fn in_session(self, config: &ConfigOptions) -> Self {
        let session = Settings::of(config).options;
        Self { seed: self.seed.or(session.seed), method: self.method.or(session.method) }
    }

    /// The options that are set, as `EXPLAIN` shows them.
    pub(crate) fn shown(&self) -> Vec<(&'static str, String)> {
        OPTIONS.iter().zip(self.values()).filter_map(|(&(name, _), value)| Some((name, value?))).collect()
    }
}

/// The `random_join.*` settings.
#[derive(Debug, Clone, Default)]
pub(crate) struct Settings {
    options: Options,
}

impl Settings {
    pub(crate) fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().cloned().unwrap_or_default()
    }

    fn change(&mut self, name: &str, text: &str) -> Result<(), Complaint> {
        match (name, text) {
            ("seed", "") => self.options.seed = None,
            ("method", "") => self.options.method = None,
            _ if OPTIONS.iter().any(|option| option.0 == name) => self.options.parse(name, text)?,
            _ => {
                let keys: Vec<String> = self.entries().into_iter().map(|entry| entry.key).collect();
                return Err(format!("there is no such setting; there are: {}", keys.join(", ")));
            }
        }
        Ok(())
    }
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "random_join";
}

// Written out because `extensions_options!` lists keys without their prefix, which breaks `SHOW`.
impl ExtensionOptions for Settings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let changed = self.change(key, value.trim());
        changed.map_err(|complaint| config_datafusion_err!("random_join.{key}: {complaint}"))
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |name: &str, value, description| ConfigEntry {
            key: format!("{}.{name}", Self::PREFIX),
            value,
            description,
        };
        let options = OPTIONS.iter().zip(self.options.values());
        options.map(|(&(name, description), value)| entry(name, value, description)).collect()
    }
}
