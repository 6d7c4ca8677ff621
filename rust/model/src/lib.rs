// SPDX-License-Identifier: GPL-2.0

//! What glintfs is checked against, and with. `docs/checking.md` is the manual.
//!
//! - [`chip`]: a NAND chip in memory that enforces the rules, and fails on request.
//! - [`store`]: the host's page store, and a table of open files above the Cache.

pub mod chip;
pub mod random;
pub mod spec;
pub mod store;
