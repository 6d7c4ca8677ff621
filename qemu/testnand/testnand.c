// SPDX-License-Identifier: GPL-2.0
/*
 * A NAND chip for tests. Its content is a file of the host, shared through
 * ivshmem, so it outlives the guest. It warns when a rule of NAND is broken,
 * and can cut the power at a chosen operation.
 *
 * The file holds a header, a state for each block, a state for each page, and
 * the pages. qemu/runner/src/chip.rs creates it. Zero means erased, so a new
 * chip is a sparse file, and the bytes of an erased page are never touched.
 *
 * A state says "torn" for as long as its operation is in flight. QEMU can
 * therefore be killed at any instruction.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/io.h>
#include <linux/module.h>
#include <linux/mtd/mtd.h>
#include <linux/pci.h>
#include <linux/slab.h>
#include <linux/vmalloc.h>

#define TESTNAND_MAGIC	"testnand"
#define IVSHMEM_BAR	2
/* QEMU ends with this status, which the runner knows. */
#define EXIT_POWER_CUT	67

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

enum block_state { BLOCK_GOOD, BLOCK_BAD, BLOCK_TORN, BLOCK_HALF_ERASED };
enum page_state { PAGE_ERASED, PAGE_PROGRAMMED, PAGE_TORN };

/* How far a program or an erase gets. */
enum progress { UNTOUCHED, WHOLE, PARTIAL, UNREADABLE };
static const char *const progress_names[] = {
	"untouched", "whole", "partial", "unreadable"
};

struct chip {
	struct mtd_info mtd;
	struct mutex lock;	/* One operation at a time, as on a real bus. */
	struct header *header;
	u8 *block_states;
	u8 *page_states;
	u8 *pages;
	/* If there is one, a cut strikes this copy of the states, and the guest lives on. */
	struct chip *stand_in;
	/* What was programmed over since that cut, the latest first. */
	struct old_page *old_pages;
};

struct old_page {
	struct old_page *next;
	u64 at;
	u8 data[];
};

static atomic_t cut_after, fail_after;
static int cut_leaves = UNREADABLE;

static int set_countdown(const char *text, const struct kernel_param *param)
{
	int count, err = kstrtoint(text, 0, &count);

	if (err || count < 0)
		return -EINVAL;
	atomic_set(param->arg, count);
	return 0;
}

static int get_countdown(char *text, const struct kernel_param *param)
{
	return sysfs_emit(text, "%d\n", atomic_read(param->arg));
}

static const struct kernel_param_ops countdown_ops = {
	.set = set_countdown,
	.get = get_countdown,
};
module_param_cb(cut_after, &countdown_ops, &cut_after, 0644);
MODULE_PARM_DESC(cut_after, "Cut the power in the Nth program or erase from now (0: never)");
module_param_cb(fail_after, &countdown_ops, &fail_after, 0644);
MODULE_PARM_DESC(fail_after, "Fail the Nth program or erase from now with EIO (0: never)");

static int set_cut_leaves(const char *text, const struct kernel_param *param)
{
	int progress = sysfs_match_string(progress_names, text);

	if (progress < 0)
		return progress;
	WRITE_ONCE(cut_leaves, progress);
	return 0;
}

static int get_cut_leaves(char *text, const struct kernel_param *param)
{
	return sysfs_emit(text, "%s\n", progress_names[READ_ONCE(cut_leaves)]);
}

static const struct kernel_param_ops cut_leaves_ops = {
	.set = set_cut_leaves,
	.get = get_cut_leaves,
};
module_param_cb(cut_leaves, &cut_leaves_ops, NULL, 0644);
MODULE_PARM_DESC(cut_leaves, "What the cut leaves: untouched, whole, partial or unreadable");

static bool is_due(atomic_t *countdown)
{
	return atomic_dec_if_positive(countdown) == 0;
}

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

static u8 *block_state(struct chip *chip, u64 at)
{
	return &chip->block_states[mtd_div_by_eb(at, &chip->mtd)];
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

	for (*done = 0; *done < len; *done += mtd->writesize) {
		u64 at = to + *done;
		bool fails;

		if (!may_program(chip, at))
			return -EIO;
		if (is_due(&cut_after)) {
			program_page(victim(chip), at, data + *done, READ_ONCE(cut_leaves));
			cut_power(chip);
		}
		fails = is_due(&fail_after);
		program_page(chip, at, data + *done, fails ? UNREADABLE : WHOLE);
		if (fails)
			return -EIO;
	}
	return 0;
}

static int testnand_write(struct mtd_info *mtd, loff_t to, struct mtd_oob_ops *ops)
{
	struct chip *chip = mtd->priv;

	guard(mutex)(&chip->lock);
	return program(mtd, to, ops->len, &ops->retlen, ops->datbuf);
}

static int testnand_read(struct mtd_info *mtd, loff_t from, struct mtd_oob_ops *ops)
{
	struct chip *chip = mtd->priv;
	int err = 0;

	guard(mutex)(&chip->lock);
	for (ops->retlen = 0; ops->retlen < ops->len;) {
		u64 at = from + ops->retlen;
		size_t len = min_t(size_t, ops->len - ops->retlen,
				   mtd->writesize - mtd_mod_by_ws(at, mtd));

		if (touches_bad_block(chip, at))
			return -EIO;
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
		}
		ops->retlen += len;
	}
	return err;
}

static int testnand_erase(struct mtd_info *mtd, struct erase_info *erase)
{
	struct chip *chip = mtd->priv;

	if (WARN(mtd_mod_by_eb(erase->addr, mtd) || mtd_mod_by_eb(erase->len, mtd),
		 "testnand: unaligned erase of %llu bytes at %#llx\n", erase->len, erase->addr))
		return -EINVAL;

	guard(mutex)(&chip->lock);
	for (u64 at = erase->addr; at < erase->addr + erase->len; at += mtd->erasesize) {
		bool fails;

		if (touches_bad_block(chip, at))
			return -EIO;
		if (is_due(&cut_after)) {
			erase_block(victim(chip), at, READ_ONCE(cut_leaves));
			cut_power(chip);
		}
		fails = is_due(&fail_after);
		erase_block(chip, at, fails ? UNREADABLE : WHOLE);
		if (fails) {
			erase->fail_addr = at;
			return -EIO;
		}
	}
	return 0;
}

static int testnand_is_bad(struct mtd_info *mtd, loff_t at)
{
	return READ_ONCE(*block_state(mtd->priv, at)) == BLOCK_BAD;
}

static int testnand_mark_bad(struct mtd_info *mtd, loff_t at)
{
	struct chip *chip = mtd->priv;

	guard(mutex)(&chip->lock);
	set_state(block_state(chip, at), BLOCK_BAD);
	return 0;
}

#define COUNTER(name)								\
static ssize_t name##_show(struct device *dev, struct device_attribute *attr,	\
			   char *text)						\
{										\
	struct chip *chip = dev_get_drvdata(dev);				\
										\
	return sysfs_emit(text, "%llu\n", READ_ONCE(chip->header->name));	\
}										\
static DEVICE_ATTR_RO(name)

COUNTER(reads);
COUNTER(programs);
COUNTER(erases);

static void describe(struct chip *chip, void *file)
{
	struct mtd_info *mtd = &chip->mtd;

	chip->header = file;
	chip->block_states = file + chip->header->block_states_at;
	chip->page_states = file + chip->header->page_states_at;
	chip->pages = file + chip->header->pages_at;
	mtd->priv = chip;
	mtd->owner = THIS_MODULE;
	mtd->type = MTD_NANDFLASH;
	mtd->flags = MTD_CAP_NANDFLASH;
	mtd->size = chip->header->blocks * chip->header->block_size;
	mtd->erasesize = chip->header->block_size;
	mtd->writesize = chip->header->page_size;
	mtd->writebufsize = mtd->writesize;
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

/* 1 begins a rehearsal. 0 ends it, and puts the chip back to the instant of the cut. */
static ssize_t rehearse_store(struct device *dev, struct device_attribute *attr,
			      const char *text, size_t len)
{
	struct chip *chip = dev_get_drvdata(dev), *copy = NULL;
	bool begin;

	if (kstrtobool(text, &begin))
		return -EINVAL;
	if (begin) {
		copy = vzalloc(sizeof(*copy) + chip->header->pages_at);
		if (!copy)
			return -ENOMEM;
		describe(copy, memcpy(copy + 1, chip->header, sizeof(struct header)));
		copy->pages = chip->pages;
		copy->header->magic[0] = 0;	/* Until the cut. */
	}
	scoped_guard(mutex, &chip->lock) {
		swap(copy, chip->stand_in);
		if (was_cut(copy))
			go_back_to(chip, copy);
	}
	vfree(copy);
	return len;
}
static DEVICE_ATTR_WO(rehearse);

static struct attribute *testnand_attrs[] = {
	&dev_attr_reads.attr, &dev_attr_programs.attr, &dev_attr_erases.attr,
	&dev_attr_rehearse.attr, NULL
};
ATTRIBUTE_GROUPS(testnand);

static int testnand_probe(struct pci_dev *pci, const struct pci_device_id *id)
{
	static const char *const no_partition_parsers[] = { NULL };
	static unsigned int chips;
	struct device *dev = &pci->dev;
	struct chip *chip;
	void *file;
	int err;

	err = pcim_enable_device(pci);
	if (err)
		return err;
	file = devm_memremap(dev, pci_resource_start(pci, IVSHMEM_BAR),
			     pci_resource_len(pci, IVSHMEM_BAR), MEMREMAP_WB);
	if (IS_ERR(file))
		return PTR_ERR(file);
	if (memcmp(file, TESTNAND_MAGIC, strlen(TESTNAND_MAGIC)))
		return dev_err_probe(dev, -ENODEV, "the shared file is not a test NAND\n");

	chip = devm_kzalloc(dev, sizeof(*chip), GFP_KERNEL);
	if (!chip)
		return -ENOMEM;
	mutex_init(&chip->lock);
	describe(chip, file);
	chip->mtd.dev.parent = dev;
	chip->mtd.name = devm_kasprintf(dev, GFP_KERNEL, "testnand%u", chips++);
	if (!chip->mtd.name)
		return -ENOMEM;
	pci_set_drvdata(pci, chip);
	return mtd_device_parse_register(&chip->mtd, no_partition_parsers, NULL, NULL, 0);
}

static void testnand_remove(struct pci_dev *pci)
{
	struct chip *chip = pci_get_drvdata(pci);

	WARN_ON(mtd_device_unregister(&chip->mtd));
	vfree(chip->stand_in);
}

static const struct pci_device_id testnand_ids[] = {
	{ PCI_DEVICE(PCI_VENDOR_ID_REDHAT_QUMRANET, 0x1110) },	/* ivshmem */
	{}
};

static struct pci_driver testnand_driver = {
	.name = KBUILD_MODNAME,
	.id_table = testnand_ids,
	.probe = testnand_probe,
	.remove = testnand_remove,
	.dev_groups = testnand_groups,
};
module_pci_driver(testnand_driver);

MODULE_DESCRIPTION("A NAND chip that outlives its QEMU guest");
MODULE_LICENSE("GPL");
