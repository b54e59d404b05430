//! The `bonsai.*` settings.

use std::any::Any;
use std::fmt;

use bonsai_index::internal::Compile;
use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    pub enabled: bool,
    pub auto_index: bool,
    pub jit: bool,
    pub force: bool,
    pub assume_no_nan: bool,
    pub join_strategy: JoinStrategy,
    plain_types: bool,
    /// No setting has this: see [`prefer_cranelift`].
    prefers_cranelift: bool,
    /// Nor this: see [`index_unasked`].
    usually_indexes: bool,
}

/// For front ends, which own their memory: turns `bonsai.auto_index` on, and makes that what RESET gives.
pub fn index_unasked(options: &mut ConfigOptions) {
    if let Some(settings) = options.extensions.get_mut::<Settings>() {
        (settings.auto_index, settings.usually_indexes) = (true, true);
    }
}

/// For front ends' readers of files: `bonsai.plain_types`.
pub fn wants_plain_types(options: &ConfigOptions) -> bool {
    Settings::of(options).plain_types
}

/// For tests: whether forced traversals are compiled as on a processor without AVX2.
pub fn prefer_cranelift(options: &mut ConfigOptions, prefers: bool) {
    if let Some(settings) = options.extensions.get_mut::<Settings>() {
        settings.prefers_cranelift = prefers;
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum JoinStrategy {
    Auto,
    Single,
    Dual,
    /// As `Auto`, but it merges wherever it can.
    Merge,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            auto_index: false,
            jit: true,
            force: false,
            assume_no_nan: false,
            join_strategy: JoinStrategy::Auto,
            plain_types: false,
            prefers_cranelift: false,
            usually_indexes: false,
        }
    }
}

impl Settings {
    pub fn of(options: &ConfigOptions) -> Self {
        options.extensions.get().copied().unwrap_or_default()
    }

    /// What RESET goes back to.
    pub fn defaults(self) -> Self {
        Self { auto_index: self.usually_indexes, ..Self::default() }
    }

    /// Whether plans may be sent to workers.
    pub fn is_distributed(options: &ConfigOptions) -> bool {
        options.extensions.iter().any(|(prefix, _)| prefix == "distributed")
    }

    pub fn compile(self) -> Compile {
        match (self.jit, self.force) {
            (false, _) => Compile::Never,
            (true, false) => Compile::WhenRepaid,
            (true, true) if self.prefers_cranelift => Compile::AtOnceByCranelift,
            (true, true) => Compile::AtOnce,
        }
    }
}

impl fmt::Display for JoinStrategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "bonsai";
}

// Written out, since `extensions_options!` lists keys without their prefix, which breaks SHOW.
impl ExtensionOptions for Settings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(*self)
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let invalid = |choices: &str| config_datafusion_err!("bonsai.{key} must be {choices}, not '{value}'");
        let word = value.to_lowercase();
        let flag = || word.parse::<bool>().map_err(|_| invalid("true or false"));
        match key {
            "enabled" => self.enabled = flag()?,
            "auto_index" => self.auto_index = flag()?,
            "jit" => self.jit = flag()?,
            "force" => self.force = flag()?,
            "assume_no_nan" => self.assume_no_nan = flag()?,
            "plain_types" => self.plain_types = flag()?,
            "join_strategy" => {
                let strategies =
                    [JoinStrategy::Auto, JoinStrategy::Single, JoinStrategy::Dual, JoinStrategy::Merge];
                let named = strategies.into_iter().find(|strategy| strategy.to_string() == word);
                self.join_strategy = named.ok_or_else(|| invalid("'auto', 'single', 'dual' or 'merge'"))?;
            }
            _ => {
                return config_err!(
                    "unknown setting bonsai.{key}; there are enabled, auto_index, jit, force, join_strategy, assume_no_nan and plain_types"
                );
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |name: &str, value: &dyn fmt::Display, description| ConfigEntry {
            key: format!("bonsai.{name}"),
            value: Some(value.to_string()),
            description,
        };
        vec![
            entry(
                "assume_no_nan",
                &self.assume_no_nan,
                "Trust that Parquet files hold no NaN, which their statistics omit",
            ),
            entry("auto_index", &self.auto_index, "Build indexes unasked, for queries that recur"),
            entry("enabled", &self.enabled, "Run queries as tree traversals where that pays"),
            entry("force", &self.force, "Use a tree wherever one is legal, whatever the cost"),
            entry("jit", &self.jit, "Compile busy traversals to machine code"),
            entry("join_strategy", &self.join_strategy, "How joins traverse: auto, single, dual or merge"),
            entry(
                "plain_types",
                &self.plain_types,
                "Read as text a file's columns that hold NA, or dates that are not ISO's",
            ),
        ]
    }
}
