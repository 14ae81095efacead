//! The options of one request.

/// What is wrong, without the place. Callers add the argument or the setting.
pub(crate) type Complaint = String;

/// The most shards of one call.
pub(crate) const MAX_SHARDS: usize = 4096;

/// The default order version. Version 1 is that of the first release.
const NEWEST_ORDER_VERSION: u8 = 2;

/// An option that is `None` takes the session's setting, and then its default.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Options {
    pub seed: Option<i64>,
    pub method: Option<Method>,
    pub shards: Option<usize>,
    /// For counts and estimates: the largest relative error.
    pub error: Option<f64>,
    /// Which release's sample a seed gives.
    pub order_version: Option<u8>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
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
pub(super) const OPTIONS: [(&str, &str); 5] = [
    ("seed", "The seed of calls that give none. Set it to '' for a fresh seed in each execution."),
    ("method", "The method of calls that give none: auto, flat or tree."),
    ("shards", "The number of shards of calls that give none. The default is 1."),
    ("error", "The relative error of counts and estimates that give none. The default is 0.01."),
    (
        "order_version",
        "Which release's sample a seed gives: 1 is the first release's. The default is the newest, 2.",
    ),
];

pub(crate) fn option_names() -> [&'static str; 5] {
    OPTIONS.map(|(name, _)| name)
}

impl Options {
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
            "order_version" => {
                let version =
                    text.parse().ok().filter(|version| (1..=NEWEST_ORDER_VERSION).contains(version));
                let known = format!("a whole number from 1 to {NEWEST_ORDER_VERSION} in this release");
                self.order_version = Some(version.ok_or_else(|| expected(&known))?);
            }
            _ => return Err(format!("there is no option '{name}'")),
        }
        Ok(())
    }

    /// Each option as text, in the order of [`OPTIONS`].
    pub(super) fn values(&self) -> [Option<String>; 5] {
        [
            self.seed.map(|seed| seed.to_string()),
            self.method.map(|method| method.name().into()),
            self.shards.map(|shards| shards.to_string()),
            self.error.map(|error| error.to_string()),
            self.order_version.map(|version| version.to_string()),
        ]
    }

    /// These options, with the gaps filled from `defaults`.
    pub(crate) fn or(self, defaults: Self) -> Self {
        Self {
            seed: self.seed.or(defaults.seed),
            method: self.method.or(defaults.method),
            shards: self.shards.or(defaults.shards),
            error: self.error.or(defaults.error),
            order_version: self.order_version.or(defaults.order_version),
        }
    }

    /// The options that a call passes on to the samples in its inputs.
    pub(crate) fn for_inputs(self) -> Self {
        Self { seed: self.seed, order_version: self.order_version, ..Self::default() }
    }

    /// Whether the rules that came with this order `version` apply.
    pub(crate) fn has_order_version(&self, version: u8) -> bool {
        self.order_version.unwrap_or(NEWEST_ORDER_VERSION) >= version
    }

    /// These options with a seed that differs for each `stream`, if they have a seed. Stream 0 keeps it as it is.
    pub(crate) fn for_stream(self, stream: i64) -> Self {
        /// The golden ratio in fixed point, whose multiples are far apart.
        const STEP: i64 = 0x9e37_79b9_7f4a_7c15_u64.cast_signed();
        Self { seed: self.seed.map(|seed| seed.wrapping_add(STEP.wrapping_mul(stream))), ..self }
    }

    /// The relative error that is asked for.
    pub(crate) fn error_or_default(&self) -> f64 {
        self.error.unwrap_or(0.01)
    }

    pub(crate) fn is_sharded(&self) -> bool {
        self.shards.is_some_and(|shards| shards > 1)
    }

    /// Whether more than inner equi-joins is taken apart. With shards, that came with order version 2.
    pub(crate) fn takes_any_shape(&self) -> bool {
        self.method != Some(Method::Tree) && (!self.is_sharded() || self.has_order_version(2))
    }

    /// The options that are set, as `EXPLAIN` shows them.
    pub(crate) fn shown(&self) -> Vec<(&'static str, String)> {
        OPTIONS.iter().zip(self.values()).filter_map(|(&(name, _), value)| Some((name, value?))).collect()
    }
}
