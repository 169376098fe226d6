//! Lists the settings of `glanced` by inspecting its clap definition, and sets them by name.
//!
//! The config file and the variables that hold lists are read through this module. Their values are
//! given to clap as if they had been typed after a flag, so every source uses the same parser.

use std::any::TypeId;
use std::error::Error;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command, CommandFactory, FromArgMatches};
use itertools::Itertools;

use super::exclusions::Exclusion;
use super::flags::DaemonFlags;
use super::node_config::RootConfig;
use crate::cluster::membership::Weight;
use crate::store::DiskSpec;

/// The kind of value that a setting takes, which decides how it is written in the config file.
#[derive(Clone, Copy, PartialEq)]
pub enum SettingKind {
    Boolean,
    /// A number, or text such as "10MiB" that stands for one.
    Number,
    Text,
    Path,
    Root,
    Exclusion,
    Disk,
}

impl SettingKind {
    /// Returns the kind that corresponds to the Rust type of the flag's value.
    fn of_flag(flag: &Arg) -> Self {
        let kinds = [
            (TypeId::of::<bool>(), Self::Boolean),
            (TypeId::of::<u8>(), Self::Number),
            (TypeId::of::<u16>(), Self::Number),
            (TypeId::of::<u32>(), Self::Number),
            (TypeId::of::<u64>(), Self::Number),
            (TypeId::of::<usize>(), Self::Number),
            (TypeId::of::<f64>(), Self::Number),
            (TypeId::of::<Weight>(), Self::Number),
            (TypeId::of::<PathBuf>(), Self::Path),
            (TypeId::of::<RootConfig>(), Self::Root),
            (TypeId::of::<Exclusion>(), Self::Exclusion),
            (TypeId::of::<DiskSpec>(), Self::Disk),
        ];
        let value_type = flag.get_value_parser().type_id();
        let found = kinds.into_iter().find(|(known_type, _)| value_type == *known_type);
        found.map_or(Self::Text, |(_, kind)| kind)
    }
}

/// One setting, as its declaration in `DaemonFlags` describes it.
pub struct ConfigKey {
    /// The key in the config file, which is also the long flag without its dashes.
    pub name: String,
    pub kind: SettingKind,
    /// Whether the setting is repeatable.
    pub is_list: bool,
    /// The words that the setting accepts, if its value is an enum.
    allowed_values: Vec<String>,
}

impl ConfigKey {
    /// Returns every setting that the config file can hold, in the order of their declarations.
    pub fn all() -> Vec<Self> {
        let command = DaemonFlags::command();
        let keys = command.get_arguments().filter_map(Self::from_flag);
        keys.filter(|key| key.name != "config").collect()
    }

    fn from_flag(flag: &Arg) -> Option<Self> {
        let choices = flag.get_possible_values();
        Some(Self {
            name: flag.get_long()?.into(),
            kind: SettingKind::of_flag(flag),
            is_list: matches!(flag.get_action(), ArgAction::Append),
            allowed_values: choices.iter().map(|choice| choice.get_name().into()).collect(),
        })
    }

    /// Returns the name of the setting's environment variable.
    pub fn variable(&self) -> String {
        format!("GLANCE_{}", self.name.to_uppercase().replace('-', "_"))
    }

    /// Parses `values` and stores them in `flags`. For a list, they replace all earlier items.
    pub fn parse_into_flags(
        &self,
        flags: &mut DaemonFlags,
        values: &[OsString],
    ) -> Result<(), RejectedValue> {
        let words = values.iter().map(|value| {
            let mut word = OsString::from(format!("--{}=", self.name));
            word.push(value);
            word
        });
        let matches = flag_parser_ignoring_env().try_get_matches_from(words);
        let applied = matches.and_then(|matches| override_with_explicit_args(flags, matches));
        applied.map_err(|error| self.explain_rejection(&error))
    }

    /// Takes the reason out of clap's error. Clap's own message names the flag and quotes the value,
    /// and a value from the config file may be a secret.
    fn explain_rejection(&self, error: &clap::Error) -> RejectedValue {
        if let Some(reason) = error.source() {
            return RejectedValue(reason.to_string());
        }
        RejectedValue(match &self.allowed_values[..] {
            [] => error.kind().to_string(),
            [only] => format!("write {only:?}"),
            [others @ .., last] => {
                let others = others.iter().map(|choice| format!("{choice:?}")).join(", ");
                format!("write {others} or {last:?}")
            }
        })
    }
}

/// The reason why a setting's parser refused a value.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct RejectedValue(String);

/// Returns a parser for the flags that ignores the environment, and the case of an enum's words.
fn flag_parser_ignoring_env() -> Command {
    let command = DaemonFlags::command().no_binary_name(true);
    command.mut_args(|flag| flag.env(None).ignore_case(true))
}

/// Returns the settings with their declared defaults, whatever the environment holds.
pub fn default_flags() -> DaemonFlags {
    let matches = flag_parser_ignoring_env().try_get_matches_from::<_, OsString>([]);
    let flags = matches.and_then(|matches| DaemonFlags::from_arg_matches(&matches));
    flags.expect("no setting is required, and every default is valid")
}

/// Overwrites the settings that were given explicitly in `matches`, and leaves the others alone.
pub fn override_with_explicit_args(
    flags: &mut DaemonFlags,
    mut matches: ArgMatches,
) -> Result<(), clap::Error> {
    let ids = matches.ids().cloned().collect_vec();
    for id in ids {
        if matches.value_source(id.as_str()) == Some(ValueSource::DefaultValue) {
            matches.try_clear_id(id.as_str()).expect("the id comes from these matches");
        }
    }
    flags.update_from_arg_matches_mut(&mut matches)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_has_a_key() {
        let command = DaemonFlags::command();
        let flags = command.get_arguments().filter_map(|flag| flag.get_long());
        let keys = ConfigKey::all().into_iter().map(|key| key.name).collect_vec();
        assert_eq!(flags.filter(|flag| *flag != "config").collect_vec(), keys);
    }

    #[test]
    fn every_key_has_a_variable_that_is_named_after_it() {
        let command = DaemonFlags::command();
        for flag in command.get_arguments() {
            let key = ConfigKey::from_flag(flag).unwrap();
            if key.is_list {
                assert_eq!(flag.get_env(), None);
                assert!(flag.get_help().unwrap().to_string().contains(&key.variable()));
            } else {
                assert_eq!(flag.get_env().unwrap(), key.variable().as_str());
            }
        }
    }

    #[test]
    fn setting_one_key_does_not_reset_another_to_its_default() {
        let mut flags = default_flags();
        for (name, value) in [("out-degree", "7"), ("max-roots", "3")] {
            let key = ConfigKey::all().into_iter().find(|key| key.name == name).unwrap();
            key.parse_into_flags(&mut flags, &[value.into()]).unwrap();
        }
        assert_eq!((flags.out_degree, flags.max_roots), (7, 3));
    }
}
