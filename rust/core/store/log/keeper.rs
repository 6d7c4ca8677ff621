// SPDX-License-Identifier: GPL-2.0

//! Where safe sync has its copy of the hot log's end, while finished transactions are not durable.
//!
//! The copy is brought up to date after each transaction, each record and each block. Flash is thus
//! ahead of it by at most one record, and by data that no finished transaction refers to.

use super::tail::TailCopy;
use super::warm_tail::WarmTail;
use crate::format::rescue::Tail;
use crate::platform::{Boxed, Shared};

pub(crate) enum TailKeeper {
    /// In ordinary memory, from where a panic writes it to flash.
    ForPanic(Shared<TailCopy>),
    /// In the region.
    Warm(Boxed<WarmTail>),
}

impl TailKeeper {
    pub(super) fn warm(&mut self) -> Option<&mut WarmTail> {
        match self {
            Self::ForPanic(_) => None,
            Self::Warm(warm) => Some(warm),
        }
    }

    pub(super) fn is_wanted(&self) -> bool {
        match self {
            Self::ForPanic(copy) => copy.is_wanted(),
            Self::Warm(warm) => warm.is_open(),
        }
    }

    pub(super) fn is_kept(&self) -> bool {
        match self {
            Self::ForPanic(copy) => copy.is_kept(),
            Self::Warm(warm) => warm.is_kept(),
        }
    }

    pub(super) fn set(&mut self, tail: &Tail<'_>) {
        match self {
            Self::ForPanic(copy) => copy.set(tail),
            Self::Warm(warm) => warm.set(tail),
        }
    }

    pub(super) fn clear(&mut self) {
        match self {
            Self::ForPanic(copy) => copy.clear(),
            Self::Warm(warm) => warm.clear(),
        }
    }
}
