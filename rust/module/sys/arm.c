// SPDX-License-Identifier: GPL-2.0
/*
 * Division of 64 bits on 32-bit ARM. Rust has no do_div(): it calls these, and Linux has neither.
 * The ABI wants the quotient in r0 and r1 and the remainder in r2 and r3, as a vector is returned.
 */

#include <linux/math64.h>

typedef u64 quotient_and_remainder __attribute__((vector_size(16)));

quotient_and_remainder __aeabi_uldivmod(u64 dividend, u64 divisor)
{
	u64 remainder, quotient = div64_u64_rem(dividend, divisor, &remainder);

	return (quotient_and_remainder){ quotient, remainder };
}

quotient_and_remainder __aeabi_ldivmod(s64 dividend, s64 divisor)
{
	s64 quotient = div64_s64(dividend, divisor);

	return (quotient_and_remainder){ quotient, dividend - quotient * divisor };
}
