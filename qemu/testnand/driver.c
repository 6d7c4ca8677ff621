// SPDX-License-Identifier: GPL-2.0
/*
 * The chip as Linux sees it: a PCI driver, an MTD, and files in sysfs.
 */
#include <linux/delay.h>
#include <linux/io.h>
#include <linux/module.h>
#include <linux/mtd/partitions.h>
#include <linux/pci.h>
#include <linux/vmalloc.h>

#include "testnand.h"

#define TESTNAND_MAGIC	"testnand"
#define IVSHMEM_BAR	2

static char *driver_name = KBUILD_MODNAME;
module_param(driver_name, charp, 0444);
MODULE_PARM_DESC(driver_name, "The name of the driver, to pose as another");

static bool nor;
module_param(nor, bool, 0444);
MODULE_PARM_DESC(nor, "Be NOR flash whose programming regions are as large as a page");

static bool read_only;
module_param(read_only, bool, 0444);
MODULE_PARM_DESC(read_only, "Be an MTD that cannot be written");

static unsigned int partition_blocks;
module_param(partition_blocks, uint, 0444);
MODULE_PARM_DESC(partition_blocks, "Show only a partition of the last N blocks (0: the whole chip)");

static unsigned int max_bad_blocks;
module_param(max_bad_blocks, uint, 0644);
MODULE_PARM_DESC(max_bad_blocks, "The data sheet's bound on bad blocks (0: unknown)");

static unsigned int suspend_ms;
module_param(suspend_ms, uint, 0644);
MODULE_PARM_DESC(suspend_ms, "Stay suspended for this long, and then abort the system's suspend (0: suspend with it)");

static bool suspend_panics;
module_param(suspend_panics, bool, 0644);
MODULE_PARM_DESC(suspend_panics, "Panic once the chip is suspended");

static unsigned long long programs_at_suspend;
module_param(programs_at_suspend, ullong, 0444);
MODULE_PARM_DESC(programs_at_suspend, "The count of programs of the chip that was suspended last, at that moment");

static int testnand_max_bad_blocks(struct mtd_info *mtd, loff_t from, size_t len)
{
	return READ_ONCE(max_bad_blocks) ?: -ENOTSUPP;
}

static void set_off(struct chip *chip, bool is_off)
{
	guard(mutex)(&chip->lock);
	chip->is_off = is_off;
}

static void testnand_switch_off(struct mtd_info *mtd)
{
	set_off(mtd->priv, true);
}

static void testnand_resume(struct mtd_info *mtd)
{
	set_off(mtd->priv, false);
}

/* The guest's root is on 9p, which does not survive a whole suspend. */
static int testnand_suspend(struct mtd_info *mtd)
{
	unsigned int ms = READ_ONCE(suspend_ms);
	struct chip *chip = mtd->priv;

	testnand_switch_off(mtd);
	programs_at_suspend = chip->header->programs;
	if (READ_ONCE(suspend_panics))
		panic("testnand: asked to panic while suspended");
	if (!ms)
		return 0;
	msleep(ms);
	testnand_resume(mtd);
	return -EBUSY;
}

/* As Intel's chips with programming regions, which take one program for each. */
static void pose_as_nor(struct mtd_info *mtd)
{
	mtd->type = MTD_NORFLASH;
	mtd->flags = MTD_CAP_NORFLASH & ~MTD_BIT_WRITEABLE;
	mtd->oobsize = 0;
	mtd->ecc_step_size = 0;
	mtd->ecc_strength = 0;
	mtd->_panic_write = NULL;
	mtd->_block_isbad = NULL;
	mtd->_block_markbad = NULL;
	mtd->_max_bad_blocks = NULL;
}

static int register_mtd(struct mtd_info *mtd)
{
	static const char *const no_partition_parsers[] = { NULL };
	const struct mtd_partition partition = {
		.name = mtd->name,
		.offset = mtd->size - (u64)partition_blocks * mtd->erasesize,
		.size = MTDPART_SIZ_FULL,
	};

	mtd->owner = THIS_MODULE;
	mtd->_max_bad_blocks = testnand_max_bad_blocks;
	mtd->_suspend = testnand_suspend;
	mtd->_resume = testnand_resume;
	mtd->_reboot = testnand_switch_off;
	if (nor)
		pose_as_nor(mtd);
	if (read_only)
		mtd->flags &= ~MTD_WRITEABLE;
	return mtd_device_parse_register(mtd, no_partition_parsers, NULL, &partition,
					 partition_blocks ? 1 : 0);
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

/* 1 begins a rehearsal. 0 ends it, and puts the chip back to the instant of the cut. */
static ssize_t rehearse_store(struct device *dev, struct device_attribute *attr,
			      const char *text, size_t len)
{
	struct chip *chip = dev_get_drvdata(dev);
	bool begin;

	if (kstrtobool(text, &begin))
		return -EINVAL;
	return chip_rehearse(chip, begin) ?: len;
}
static DEVICE_ATTR_WO(rehearse);

static struct attribute *testnand_attrs[] = {
	&dev_attr_reads.attr, &dev_attr_programs.attr, &dev_attr_erases.attr,
	&dev_attr_rehearse.attr, NULL
};
ATTRIBUTE_GROUPS(testnand);

static int testnand_probe(struct pci_dev *pci, const struct pci_device_id *id)
{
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
	chip_init(chip, file);
	chip->mtd.dev.parent = dev;
	chip->mtd.name = devm_kasprintf(dev, GFP_KERNEL, "testnand%u", chips++);
	if (!chip->mtd.name)
		return -ENOMEM;
	pci_set_drvdata(pci, chip);
	return register_mtd(&chip->mtd);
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
	.id_table = testnand_ids,
	.probe = testnand_probe,
	.remove = testnand_remove,
	.dev_groups = testnand_groups,
};

static int __init testnand_init(void)
{
	testnand_driver.name = driver_name;
	return pci_register_driver(&testnand_driver);
}
module_init(testnand_init);

static void __exit testnand_exit(void)
{
	pci_unregister_driver(&testnand_driver);
}
module_exit(testnand_exit);

MODULE_DESCRIPTION("A NAND chip that outlives its QEMU guest");
MODULE_LICENSE("GPL");
