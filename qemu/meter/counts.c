// SPDX-License-Identifier: GPL-2.0
/*
 * Counts what the chip behind mtd0 is asked to do. It sits on the driver's own
 * read, write and erase calls, so it sees every file system in the same way.
 *
 * It is for a guest with one CPU, and stays until that guest ends.
 */
#include <linux/delay.h>
#include <linux/module.h>
#include <linux/mtd/mtd.h>
#include <linux/sched/clock.h>
#include <linux/tick.h>

#include "meter.h"

struct task_struct *in_driver;
static struct mtd_info driver;
enum unit { READS, PROGRAMS, ERASES, BYTES, UNITS };
static atomic64_t counts[UNITS], driver_ns;

static unsigned int delays[UNITS];
module_param_array(delays, uint, NULL, 0644);
MODULE_PARM_DESC(delays, "Nanoseconds that a page read, a program, an erase and a byte take");

static bool unplugged;
module_param(unplugged, bool, 0644);
MODULE_PARM_DESC(unplugged, "Drop every change to the chip, as after a power cut");

/* Unlike the clock, this stands still while another task runs. */
static u64 own_runtime(void)
{
	guard(irqsave)();
	return current->se.sum_exec_runtime + local_clock() - current->se.exec_start;
}

#define TIMED(call) ({						\
	u64 start = own_runtime();				\
	int result;						\
								\
	WRITE_ONCE(in_driver, current);				\
	result = call;						\
	WRITE_ONCE(in_driver, NULL);				\
	atomic64_add(own_runtime() - start, &driver_ns);	\
	result;							\
})

/* The chip does one thing at a time, and meanwhile the CPU is free. */
static void charge(enum unit unit, u64 amount, u64 bytes)
{
	static DEFINE_MUTEX(chip);
	unsigned long us = (amount * delays[unit] + bytes * delays[BYTES]) / NSEC_PER_USEC;

	atomic64_add(amount, &counts[unit]);
	atomic64_add(bytes, &counts[BYTES]);
	if (us) {
		guard(mutex)(&chip);
		usleep_range(us, us);
	}
}

/* A part of a page counts as one, with its own bytes. */
static void charge_pages(enum unit unit, struct mtd_info *mtd, loff_t at, struct mtd_oob_ops *ops)
{
	size_t spare = ops->oobbuf ? ops->ooblen : 0;

	if (ops->datbuf)
		charge(unit, DIV_ROUND_UP(mtd_mod_by_ws(at, mtd) + ops->len, mtd->writesize),
		       ops->len + spare);
	else
		charge(unit, DIV_ROUND_UP(ops->ooboffs + spare, mtd_oobavail(mtd, ops)), spare);
}

static int meter_read(struct mtd_info *mtd, loff_t from, struct mtd_oob_ops *ops)
{
	charge_pages(READS, mtd, from, ops);
	return TIMED(driver._read_oob(mtd, from, ops));
}

static int meter_write(struct mtd_info *mtd, loff_t to, struct mtd_oob_ops *ops)
{
	if (unplugged) {
		ops->retlen = ops->len;
		ops->oobretlen = ops->ooblen;
		return 0;
	}
	charge_pages(PROGRAMS, mtd, to, ops);
	return TIMED(driver._write_oob(mtd, to, ops));
}

static int meter_erase(struct mtd_info *mtd, struct erase_info *erase)
{
	if (unplugged)
		return 0;
	charge(ERASES, mtd_div_by_eb(erase->len, mtd), 0);
	return TIMED(driver._erase(mtd, erase));
}

static int meter_mark_bad(struct mtd_info *mtd, loff_t at)
{
	return unplugged ? 0 : driver._block_markbad(mtd, at);
}

static int get_counts(char *text, const struct kernel_param *param)
{
	u64 idle_us = get_cpu_idle_time_us(0, NULL) + get_cpu_iowait_time_us(0, NULL);

	return sysfs_emit(text, "%lld %lld %lld %lld %lld\n", atomic64_read(&counts[READS]),
			  atomic64_read(&counts[PROGRAMS]), atomic64_read(&counts[ERASES]),
			  atomic64_read(&counts[BYTES]),
			  ktime_get_ns() - idle_us * NSEC_PER_USEC - atomic64_read(&driver_ns));
}

static const struct kernel_param_ops counts_ops = { .get = get_counts };
module_param_cb(counts, &counts_ops, NULL, 0444);
MODULE_PARM_DESC(counts, "Pages read, pages programmed, erases, bytes, ns busy outside the driver");

static int __init meter_init(void)
{
	struct mtd_info *mtd;

	if (num_online_cpus() != 1 || get_cpu_idle_time_us(0, NULL) == -1ULL)
		return -EOPNOTSUPP;
	mtd = get_mtd_device(NULL, 0);
	if (IS_ERR(mtd))
		return PTR_ERR(mtd);
	if (!mtd_get_master(mtd)->_read_oob) {
		put_mtd_device(mtd);
		return -EOPNOTSUPP;
	}
	mtd = mtd_get_master(mtd);
	driver._read_oob = xchg(&mtd->_read_oob, meter_read);
	driver._write_oob = xchg(&mtd->_write_oob, meter_write);
	driver._erase = xchg(&mtd->_erase, meter_erase);
	driver._block_markbad = xchg(&mtd->_block_markbad, meter_mark_bad);
	samples_init();
	return 0;
}
module_init(meter_init);

MODULE_DESCRIPTION("Counts the operations of a NAND chip");
MODULE_LICENSE("GPL");
