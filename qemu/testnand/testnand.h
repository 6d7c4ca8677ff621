/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A NAND chip for tests. Its content is a file of the host, shared through
 * ivshmem, so it outlives the guest. It warns when a rule of NAND is broken,
 * fails as real chips and drivers do, and can cut the power at a chosen
 * operation.
 *
 * chip.c has the pages and blocks, faults.c decides what goes wrong, and
 * driver.c presents the chip to Linux.
 *
 * The file holds a header, a state for each block, a state for each page, and
 * the pages. qemu/runner/src/chip.rs creates it. Zero means erased, so a new
 * chip is a sparse file, and the bytes of an erased page are never touched.
 */
#ifndef TESTNAND_H
#define TESTNAND_H

#include <linux/mtd/mtd.h>

struct header {
	char magic[8];
	u64 page_size;
	u64 block_size;
	u64 blocks;
	u64 block_states_at;
	u64 page_states_at;
	u64 pages_at;
	/* Operations in the life of the chip. */
	u64 reads;
	u64 programs;
	u64 erases;
};

/* How far a program or an erase gets. */
enum progress { UNTOUCHED, WHOLE, PARTIAL, UNREADABLE };

struct outcome {
	enum progress progress;
	int err;
};

struct chip {
	struct mtd_info mtd;
	struct mutex lock;	/* One operation at a time, as on a real bus. */
	bool is_off;		/* Suspended, or shut down for a reboot. */
	struct header *header;
	u8 *block_states;
	u8 *page_states;
	u8 *pages;
	/* If there is one, a cut strikes this copy of the states, and the guest lives on. */
	struct chip *stand_in;
	/* What was programmed over since that cut, the latest first. */
	struct old_page *old_pages;
};

void chip_init(struct chip *chip, void *file);
int chip_rehearse(struct chip *chip, bool begin);

bool fault_cuts_power(enum progress *leaves);
struct outcome fault_outcome(u32 block, bool is_erase);
int fault_read_error(void);
bool fault_calls_bad(u32 block);
bool fault_loses_mark(u32 block);
bool fault_fades(u32 block);
bool fault_hides_ecc(void);
void fault_delay_erase(void);
void fault_note_erased(u32 block);

#endif
