// SPDX-License-Identifier: GPL-2.0

//! The core on the simulated chip. The tests are one program, because each further program would
//! compile the core's generic code again.

#![forbid(unsafe_code)]
#![allow(unreachable_pub)]

mod blank;
mod cache;
mod clones;
mod common;
mod concurrency;
mod counts;
mod damage;
mod df;
mod directory_times;
mod drivers;
mod ebm;
mod factory;
mod features;
mod full;
mod full_overlay;
mod index;
mod journal;
mod large_files;
mod logs;
mod many_clones;
mod nor;
mod reports;
mod rescue;
mod resize;
mod split_clusters;
mod tight;
mod ubi;
mod warm;
mod wear;
mod wear_out;

/// The core allocates often, and the C library's allocator is slower.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
