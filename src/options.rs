//! The options of one call, and the session settings that fill in those it leaves out.

use std::any::Any;

use datafusion::common::{ScalarValue, config_datafusion_err};
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::error::Result;
use datafusion::prelude::SessionContext;

/// What is wrong, without the place. Callers add the argument or the setting.
pub(crate) type Complaint = String;

/// The most shards of one call.
pub(crate) const MAX_SHARDS: usize = 4096;

/// An option that is `None` takes the session's setting, and then its default.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Options {
    pub seed: Option<i64>,
    pub method: Option<Method>,
    pub shards: Option<usize>,
    /// For counts: the largest relative error.
    pub error: Option<f64>,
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
const OPTIONS: [(&str, &str); 4] = [
    ("seed", "The seed of calls that give none. Set it to '' for a fresh seed in each execution."),
    ("method", "The method of calls that give none: auto, flat or tree."),
    ("shards", "The number of shards of calls that give none. The default is 1."),
    ("error", "The relative error of random_join_count calls that give none. The default is 0.01."),
];

impl Options {
    /// Sets an option from an argument.
    pub(crate) fn set(&mut self, name: &str, value: &ScalarValue) -> Result<(), Complaint> {
        if value.is_null() {
            return Err(format!("{name} is NULL; give it a value or leave it out"));
        }
        self.parse(name, &value.to_string())
    }

    pub(crate) fn parse(&mut self, name: &str, text: &str) -> Result<(), Complaint> {
        let expected = |what: &str| format!("{name} must be {what}, not '{text}'");
        match name {
            "seed" => self.seed = Some(text.parse().map_err(|_| expected("a BIGINT, such as 42"))?),
            "method" => {
                let method = Method::ALL.into_iter().find(|method| method.name().eq_ignore_ascii_case(text));
                self.method = Some(method.ok_or_else(|| expected("'auto', 'flat' or 'tree'"))?);
            }
            "shards" => {
                let shards = text.parse().ok().filter(|shards| (1..=MAX_SHARDS).contains(shards));
                self.shards =
                    Some(shards.ok_or_else(|| expected(&format!("a whole number from 1 to {MAX_SHARDS}")))?);
            }
            "error" => {
                let error = text.parse().ok().filter(|error| (0.0..1.0).contains(error));
                self.error = Some(error.ok_or_else(|| expected("a share from 0 to below 1, such as 0.01"))?);
            }
            _ => {
                let names = OPTIONS.map(|(name, _)| name).join(", ");
                return Err(format!("there is no option '{name}'; the options are: {names}"));
            }
        }
        Ok(())
    }

    /// Each option as text, in the order of [`OPTIONS`].
    fn values(&self) -> [Option<String>; 4] {
        [
            self.seed.map(|seed| seed.to_string()),
            self.method.map(|method| method.name().into()),
            self.shards.map(|shards| shards.to_string()),
            self.error.map(|error| error.to_string()),
        ]
    }

    /// These options, with the gaps filled from the session.
    pub(crate) fn in_session(self, config: &ConfigOptions) -> Self {
        let session = Settings::of(config).options;
        Self {
            seed: self.seed.or(session.seed),
            method: self.method.or(session.method),
            shards: self.shards.or(session.shards),
            error: self.error.or(session.error),
        }
    }

    pub(crate) fn is_sharded(&self) -> bool {
        self.shards.is_some_and(|shards| shards > 1)
    }

    /// The options that are set, as `EXPLAIN` shows them.
    pub(crate) fn shown(&self) -> Vec<(&'static str, String)> {
        OPTIONS.iter().zip(self.values()).filter_map(|(&(name, _), value)| Some((name, value?))).collect()
    }
}

/// The `random_join.*` settings.
#[derive(Debug, Clone)]
pub(crate) struct Settings {
    options: Options,
    pub rewrite: bool,
    /// In bytes.
    pub cache_size: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self { options: Options::default(), rewrite: false, cache_size: 512 << 20 }
    }
}

impl Settings {
    pub(crate) fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().cloned().unwrap_or_default()
    }

    fn change(&mut self, name: &str, text: &str) -> Result<(), Complaint> {
        match (name, text) {
            ("seed", "") => self.options.seed = None,
            ("method", "") => self.options.method = None,
            ("shards", "") => self.options.shards = None,
            ("error", "") => self.options.error = None,
            ("rewrite", "") => self.rewrite = Self::default().rewrite,
            ("cache_size", "") => self.cache_size = Self::default().cache_size,
            ("rewrite", _) => {
                self.rewrite = text
                    .to_lowercase()
                    .parse()
                    .map_err(|_| format!("expected true or false, not '{text}'"))?;
            }
            ("cache_size", _) => {
                let bytes = text
                    .parse()
                    .or_else(|_| SessionContext::parse_capacity_limit(name, &text.to_uppercase()));
                self.cache_size = bytes.map_err(|_| {
                    format!("expected a size such as '512M', or 0 for no cache, not '{text}'")
                })?;
            }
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
        let others = [
            entry(
                "rewrite",
                Some(self.rewrite.to_string()),
                "Whether ORDER BY random() over inner equi-joins runs as a random join.",
            ),
            entry(
                "cache_size",
                Some(self.cache_size.to_string()),
                "The most bytes of indexes to keep for later queries.",
            ),
        ];
        options.map(|(&(name, description), value)| entry(name, value, description)).chain(others).collect()
    }
}
