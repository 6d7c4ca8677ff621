//! The variables of make, which arrive in the environment.

use std::fmt::Display;
use std::str::FromStr;

use anyhow::{Result, anyhow};

/// The value of a variable, unless it is unset or empty.
pub fn setting<T: FromStr<Err: Display>>(name: &str) -> Result<Option<T>> {
    let value = std::env::var(name).ok().filter(|value| !value.is_empty());
    value.map(|value| value.parse().map_err(|error| anyhow!("{name}={value}: {error}"))).transpose()
}
