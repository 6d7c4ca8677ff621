// SPDX-License-Identifier: GPL-2.0

//! The parts of the `glintfs` command that its fuzz target runs too. They are no interface for
//! other programs.

#[doc(hidden)]
pub mod output;
#[doc(hidden)]
pub mod repair;
