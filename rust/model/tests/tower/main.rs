// SPDX-License-Identifier: GPL-2.0

//! The core on the simulated chip. It is one program, since each would compile the whole core again.

mod cache;
mod chip;
mod clone_cuts;
mod clones;
mod common;
mod concurrency;
mod counts;
mod damage;
mod df;
mod directory_times;
mod drivers;
mod ebm;
mod explorer;
mod factory;
mod features;
mod full;
mod full_overlay;
mod fuzz;
mod index;
mod journal;
mod large_files;
mod many_clones;
mod mutants;
mod nor;
mod reports;
mod rescue;
mod space;
mod split_units;
mod wear;
mod wear_out;

/// With the C library's allocator, a fifth of the explorer's time goes there.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
