// SPDX-License-Identifier: GPL-2.0
/*
 * The chip's pages and blocks, and the rules for using them.
 *
 * A state says "torn" for as long as its operation is in flight. QEMU can
 * therefore be killed at any instruction.
 */
#include <linux/io.h>
#include <linux/slab.h>
#include <linux/vmalloc.h>

#include "testnand.h"

/* QEMU ends with this status, which the runner knows. */
#define EXIT_POWER_CUT	67
#define OOB_SIZE	16
/* The end of the out-of-band area of a programmed page, whatever its data. */
#define ECC_SIZE	8
#define ECC_BYTE	0x5a

enum block_state { BLOCK_GOOD, BLOCK_BAD, BLOCK_TORN, BLOCK_HALF_ERASED };
enum page_state { PAGE_ERASED, PAGE_PROGRAMMED, PAGE_TORN };

struct old_page {
	struct old_page *next;
	u64 at;
	u8 data[];
};

static bool was_cut(struct chip *stand_in)
{
	return stand_in && stand_in->header->magic[0];
}

/* The chip that a cut now leaves torn. */
static struct chip *victim(struct chip *chip)
{
	if (!chip->stand_in)
		return chip;
	memcpy(chip->stand_in->header, chip->header, chip->header->pages_at);
	return chip->stand_in;
}

#ifdef CONFIG_ARM64
/* The semihosting call SYS_EXIT, for an application that has ended. */
static void exit_qemu(u64 status)
{
	const u64 reason[] = { 0x20026, status };
	register u64 call asm("x0") = 0x18;
	register const u64 *argument asm("x1") = reason;

	asm volatile("hlt #0xf000" : "+r"(call) : "r"(argument) : "memory");
}
#elif defined(CONFIG_ARM)
/* The semihosting call SYS_EXIT_EXTENDED, for an application that has ended. */
static void exit_qemu(u32 status)
{
	const u32 reason[] = { 0x20026, status };
	register u32 call asm("r0") = 0x20;
	register const u32 *argument asm("r1") = reason;

	asm volatile("svc #0x123456" : "+r"(call) : "r"(argument) : "memory");
}
#else
/* The device isa-debug-exit, which doubles its value and adds one. */
static void exit_qemu(u64 status)
{
	outb(status >> 1, 0xf4);
}
#endif

static void cut_power(struct chip *chip)
{
	if (chip->stand_in)
		return;
	local_irq_disable();
	exit_qemu(EXIT_POWER_CUT);
	for (;;)
		cpu_relax();
}

/* The host must see what came before a change of state, and nothing after. */
static void set_state(u8 *state, u8 value)
{
	smp_wmb();
	WRITE_ONCE(*state, value);
	smp_wmb();
}

static u32 block_of(struct chip *chip, u64 at)
{
	return mtd_div_by_eb(at, &chip->mtd);
}

static u8 *block_state(struct chip *chip, u64 at)
{
	return &chip->block_states[block_of(chip, at)];
}

static u8 *page_state(struct chip *chip, u64 at)
{
	return &chip->page_states[mtd_div_by_ws(at, &chip->mtd)];
}

static bool touches_bad_block(struct chip *chip, u64 at)
{
	return WARN(*block_state(chip, at) == BLOCK_BAD,
		    "testnand: bad block touched at %#llx\n", at);
}

static bool is_used_while_off(struct chip *chip)
{
	return WARN(chip->is_off, "testnand: used while suspended or shut down\n");
}

/* The stand-in has no pages of its own. */
static void keep_for_stand_in(struct chip *chip, u64 at)
{
	struct old_page *old;

	if (!was_cut(chip->stand_in) || *page_state(chip->stand_in, at) == PAGE_ERASED)
		return;
	old = kmalloc(struct_size(old, data, chip->mtd.writesize), GFP_NOIO | __GFP_HIGH);
	if (WARN(!old, "testnand: no memory for the rehearsal\n"))
		return;
	memcpy(old->data, chip->pages + at, chip->mtd.writesize);
	old->at = at;
	old->next = chip->old_pages;
	chip->old_pages = old;
}

static void program_page(struct chip *chip, u64 at, const u8 *data, enum progress progress)
{
	u32 size = chip->mtd.writesize;
	u32 written = progress == WHOLE ? size : size / 2;

	chip->header->programs++;
	if (progress == UNTOUCHED)
		return;
	keep_for_stand_in(chip, at);
	set_state(page_state(chip, at), PAGE_TORN);
	memcpy(chip->pages + at, data, written);
	memset(chip->pages + at + written, 0xff, size - written);
	if (progress != UNREADABLE)
		set_state(page_state(chip, at), PAGE_PROGRAMMED);
}

static void erase_block(struct chip *chip, u64 at, enum progress progress)
{
	u32 pages = mtd_div_by_ws(chip->mtd.erasesize, &chip->mtd);

	chip->header->erases++;
	if (progress == UNTOUCHED)
		return;
	set_state(block_state(chip, at), BLOCK_TORN);
	memset(page_state(chip, at), PAGE_ERASED, progress == WHOLE ? pages : pages / 2);
	if (progress != UNREADABLE)
		set_state(block_state(chip, at),
			  progress == WHOLE ? BLOCK_GOOD : BLOCK_HALF_ERASED);
}

static bool may_program(struct chip *chip, u64 at)
{
	struct mtd_info *mtd = &chip->mtd;
	u32 pages_left = mtd_div_by_ws(mtd->erasesize - mtd_mod_by_eb(at, mtd), mtd);

	return !touches_bad_block(chip, at) &&
	       !WARN(*block_state(chip, at) != BLOCK_GOOD,
		     "testnand: page at %#llx programmed after an unfinished erase\n", at) &&
	       !WARN(*page_state(chip, at) != PAGE_ERASED,
		     "testnand: page at %#llx programmed twice\n", at) &&
	       !WARN(memchr_inv(page_state(chip, at), PAGE_ERASED, pages_left),
		     "testnand: page at %#llx programmed out of order\n", at);
}

/* Takes no lock, so that it can serve a panic. */
static int program(struct mtd_info *mtd, loff_t to, size_t len, size_t *done, const u8 *data)
{
	struct chip *chip = mtd->priv;

	if (WARN(mtd_mod_by_ws(to, mtd) || mtd_mod_by_ws(len, mtd),
		 "testnand: unaligned write of %zu bytes at %#llx\n", len, to))
		return -EINVAL;
	if (is_used_while_off(chip))
		return -ESHUTDOWN;

	for (*done = 0; *done < len; *done += mtd->writesize) {
		u64 at = to + *done;
		struct outcome outcome;
		enum progress leaves;

		if (!may_program(chip, at))
			return -EIO;
		if (fault_cuts_power(&leaves)) {
			program_page(victim(chip), at, data + *done, leaves);
			cut_power(chip);
		}
		outcome = fault_outcome(block_of(chip, at), false);
		program_page(chip, at, data + *done, outcome.progress);
		if (outcome.err)
			return outcome.err;
	}
	return 0;
}

static int testnand_write(struct mtd_info *mtd, loff_t to, struct mtd_oob_ops *ops)
{
	struct chip *chip = mtd->priv;

	if (ops->ooblen)
		return -EOPNOTSUPP;
	guard(mutex)(&chip->lock);
	return program(mtd, to, ops->len, &ops->retlen, ops->datbuf);
}

/* The out-of-band area has no free bytes, and is read for one page at a time. */
static int read_oob(struct chip *chip, u64 at, struct mtd_oob_ops *ops)
{
	u8 oob[OOB_SIZE];

	if (ops->ooboffs + ops->ooblen > OOB_SIZE)
		return -EINVAL;
	memset(oob, 0xff, OOB_SIZE);
	if (*page_state(chip, at) != PAGE_ERASED && !fault_hides_ecc())
		memset(oob + OOB_SIZE - ECC_SIZE, ECC_BYTE, ECC_SIZE);
	memcpy(ops->oobbuf, oob + ops->ooboffs, ops->ooblen);
	ops->oobretlen = ops->ooblen;
	if (!ops->len)
		chip->header->reads++;
	return 0;
}

static int testnand_read(struct mtd_info *mtd, loff_t from, struct mtd_oob_ops *ops)
{
	struct chip *chip = mtd->priv;
	int err, flips = 0;

	guard(mutex)(&chip->lock);
	if (is_used_while_off(chip))
		return -ESHUTDOWN;
	err = fault_read_error();
	if (!err && ops->ooblen)
		err = read_oob(chip, from, ops);
	if (err)
		return err;
	for (ops->retlen = 0; ops->retlen < ops->len;) {
		u64 at = from + ops->retlen;
		size_t len = min_t(size_t, ops->len - ops->retlen,
				   mtd->writesize - mtd_mod_by_ws(at, mtd));

		chip->header->reads++;
		if (*page_state(chip, at) == PAGE_ERASED)
			memset(ops->datbuf + ops->retlen, 0xff, len);
		else
			memcpy(ops->datbuf + ops->retlen, chip->pages + at, len);
		if (*page_state(chip, at) == PAGE_TORN || *block_state(chip, at) == BLOCK_TORN) {
			mtd->ecc_stats.failed++;
			if (ops->stats)
				ops->stats->uncorrectable_errors++;
			err = -EBADMSG;
		} else if (*page_state(chip, at) != PAGE_ERASED && fault_fades(block_of(chip, at))) {
			flips = mtd->ecc_strength;
			mtd->ecc_stats.corrected += flips;
		}
		ops->retlen += len;
	}
	return err ?: flips;
}

static int testnand_erase(struct mtd_info *mtd, struct erase_info *erase)
{
	struct chip *chip = mtd->priv;

	if (WARN(mtd_mod_by_eb(erase->addr, mtd) || mtd_mod_by_eb(erase->len, mtd),
		 "testnand: unaligned erase of %llu bytes at %#llx\n", erase->len, erase->addr))
		return -EINVAL;

	guard(mutex)(&chip->lock);
	if (is_used_while_off(chip))
		return -ESHUTDOWN;
	for (u64 at = erase->addr; at < erase->addr + erase->len; at += mtd->erasesize) {
		struct outcome outcome;
		enum progress leaves;

		if (touches_bad_block(chip, at) || fault_calls_bad(block_of(chip, at)))
			return -EIO;
		if (fault_cuts_power(&leaves)) {
			erase_block(victim(chip), at, leaves);
			cut_power(chip);
		}
		fault_delay_erase();
		outcome = fault_outcome(block_of(chip, at), true);
		erase_block(chip, at, outcome.progress);
		if (outcome.progress == WHOLE)
			fault_note_erased(block_of(chip, at));
		if (outcome.err) {
			erase->fail_addr = at;
			return outcome.err;
		}
	}
	return 0;
}

static int testnand_is_bad(struct mtd_info *mtd, loff_t at)
{
	struct chip *chip = mtd->priv;

	return READ_ONCE(*block_state(chip, at)) == BLOCK_BAD || fault_calls_bad(block_of(chip, at));
}

static int testnand_mark_bad(struct mtd_info *mtd, loff_t at)
{
	struct chip *chip = mtd->priv;

	guard(mutex)(&chip->lock);
	if (!fault_loses_mark(block_of(chip, at)))
		set_state(block_state(chip, at), BLOCK_BAD);
	return 0;
}

void chip_init(struct chip *chip, void *file)
{
	struct mtd_info *mtd = &chip->mtd;

	chip->header = file;
	chip->block_states = file + chip->header->block_states_at;
	chip->page_states = file + chip->header->page_states_at;
	chip->pages = file + chip->header->pages_at;
	mtd->priv = chip;
	mtd->type = MTD_NANDFLASH;
	mtd->flags = MTD_CAP_NANDFLASH;
	mtd->size = chip->header->blocks * chip->header->block_size;
	mtd->erasesize = chip->header->block_size;
	mtd->writesize = chip->header->page_size;
	mtd->writebufsize = mtd->writesize;
	mtd->oobsize = OOB_SIZE;
	mtd->ecc_step_size = 512;
	mtd->ecc_strength = 4;
	mtd->_read_oob = testnand_read;
	mtd->_write_oob = testnand_write;
	mtd->_panic_write = program;
	mtd->_erase = testnand_erase;
	mtd->_block_isbad = testnand_is_bad;
	mtd->_block_markbad = testnand_mark_bad;
}

static void go_back_to(struct chip *chip, struct chip *stand_in)
{
	struct old_page *old;

	memcpy(chip->header, stand_in->header, chip->header->pages_at);
	while ((old = chip->old_pages)) {
		memcpy(chip->pages + old->at, old->data, chip->mtd.writesize);
		chip->old_pages = old->next;
		kfree(old);
	}
}

/* Ending a rehearsal puts the chip back to the instant of the cut. */
int chip_rehearse(struct chip *chip, bool begin)
{
	struct chip *copy = NULL;

	if (begin) {
		copy = vzalloc(sizeof(*copy) + chip->header->pages_at);
		if (!copy)
			return -ENOMEM;
		chip_init(copy, memcpy(copy + 1, chip->header, sizeof(struct header)));
		copy->pages = chip->pages;
		copy->header->magic[0] = 0;	/* Until the cut. */
	}
	scoped_guard(mutex, &chip->lock) {
		swap(copy, chip->stand_in);
		if (was_cut(copy))
			go_back_to(chip, copy);
	}
	vfree(copy);
	return 0;
}
