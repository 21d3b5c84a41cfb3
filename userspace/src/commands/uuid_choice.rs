// SPDX-License-Identifier: GPL-2.0

//! The values of the option that gives a filesystem its UUID.

use crate::host;
use uuid::{Builder, NoContext, Timestamp, Uuid};

/// What `-U` asks for.
#[derive(Clone, Copy)]
pub(super) enum UuidChoice {
    Random,
    /// A UUID of version 1, which holds the present time.
    Time,
    Fixed(Uuid),
}

impl UuidChoice {
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        match text.trim().to_ascii_lowercase().as_str() {
            "random" | "generate" => Ok(Self::Random),
            "time" => Ok(Self::Time),
            "clear" | "null" | "nil" => Ok(Self::Fixed(Uuid::nil())),
            text => Uuid::try_parse(text).map(Self::Fixed).map_err(|_| {
                "give a UUID such as 01234567-89ab-cdef-0123-456789abcdef, or random, time or clear"
            }),
        }
    }

    /// Whether every run gives the same UUID.
    pub(super) fn is_fixed(self) -> bool {
        matches!(self, Self::Fixed(_))
    }

    pub(super) fn choose(self) -> Uuid {
        match self {
            Self::Random => Uuid::new_v4(),
            Self::Time => time_based_uuid(),
            Self::Fixed(uuid) => uuid,
        }
    }
}

fn time_based_uuid() -> Uuid {
    let now = host::now();
    let seconds = now.seconds().try_into().unwrap_or(0);
    let (ticks, _) = Timestamp::from_unix(NoContext, seconds, now.nanoseconds()).to_gregorian();
    let [high, low, a, b, c, d, e, f, ..] = Uuid::new_v4().into_bytes();
    // The multicast bit marks a node number that is random, and is no network card's address.
    let node = [a | 1, b, c, d, e, f];
    Builder::from_gregorian_timestamp(ticks, u16::from_be_bytes([high, low]), &node).into_uuid()
}
