/* SPDX-License-Identifier: GPL-2.0 */
/* Finding and mapping the region of memory that outlives a reset. helpers.c includes this. */

static unsigned long long mem_address;
module_param_hw(mem_address, ullong, other, 0400);
MODULE_PARM_DESC(mem_address, "physical address of a region of memory for safe sync");

static unsigned long mem_size;
module_param(mem_size, ulong, 0400);
MODULE_PARM_DESC(mem_size, "bytes in that region");

static char *mem_name;
module_param(mem_name, charp, 0400);
MODULE_PARM_DESC(mem_name, "name of the reserve_mem= region to use instead (default: glintfs)");

struct glintfs_warm_region {
	u64 start, size;
	void *bytes;
	bool is_ram, is_requested;
};

/* Leaves the size at 0 if the product has set no region aside. Returns what is wrong, or NULL. */
static const char *find_warm_region(struct glintfs_warm_region *region)
{
	struct reserved_mem *reserved;
	struct device_node *node;
	phys_addr_t start, size;

	if (mem_address || mem_size) {
		*region = (struct glintfs_warm_region){ .start = mem_address, .size = mem_size };
		/* The kernel's own image has reserved pages too, but the request fails for any system RAM. */
		region->is_requested = true;
		return mem_address && mem_size ? NULL : "mem_address and mem_size go together";
	}
	if (reserve_mem_find_by_name(mem_name ?: "glintfs", &start, &size)) {
		*region = (struct glintfs_warm_region){ .start = start, .size = size };
		return NULL;
	}
	if (mem_name)
		return "no reserve_mem= has the name in mem_name";
	node = of_find_compatible_node(NULL, NULL, "glintfs,safe-sync");
	if (!of_device_is_available(node)) {
		of_node_put(node);
		return NULL;
	}
	reserved = of_reserved_mem_lookup(node);
	of_node_put(node);
	if (!reserved)
		return "its node in the device tree has no reserved memory";
	*region = (struct glintfs_warm_region){ .start = reserved->base, .size = reserved->size };
	return NULL;
}

/* memremap() does not map system RAM write-combining, so that goes page by page. */
static const char *map_warm_ram(struct glintfs_warm_region *region)
{
	unsigned long first = PHYS_PFN(region->start), count = PHYS_PFN(region->size);
	struct page **pages;

	for (unsigned long pfn = first; pfn < first + count; pfn++)
		if (!pfn_valid(pfn) || !PageReserved(pfn_to_page(pfn)))
			return "the kernel uses that memory";
	pages = kvmalloc_array(count, sizeof(*pages), GFP_KERNEL);
	if (!pages)
		return "out of memory";
	for (unsigned long index = 0; index < count; index++)
		pages[index] = pfn_to_page(first + index);
	region->bytes = vmap(pages, count, VM_MAP | VM_IOREMAP, pgprot_writecombine(PAGE_KERNEL));
	kvfree(pages);
	return NULL;
}

/* Leaves `bytes` NULL if there is no region, and returns why if one was meant to be there. */
const char *glintfs_warm_region_map(struct glintfs_warm_region *region)
{
	const char *fault = find_warm_region(region);
	u64 last = region->start + region->size - 1;

	if (fault || !region->size)
		return fault;
	if (!PAGE_ALIGNED(region->start) || !PAGE_ALIGNED(region->size))
		return "it has to be whole pages";
	if (last < region->start || last != (phys_addr_t)last || region->size > LONG_MAX)
		return "it is out of the processor's reach";

	region->is_ram = pfn_valid(PHYS_PFN(region->start));
	region->is_requested |= !region->is_ram;
	if (region->is_requested && !request_mem_region(region->start, region->size, "glintfs"))
		return "the kernel uses that memory";
	if (region->is_ram)
		fault = map_warm_ram(region);
	else
		region->bytes = memremap(region->start, region->size, MEMREMAP_WC);
	if (region->bytes)
		return NULL;
	if (region->is_requested)
		release_mem_region(region->start, region->size);
	return fault ?: "it cannot be mapped";
}

void glintfs_warm_region_unmap(const struct glintfs_warm_region *region)
{
	if (region->is_ram)
		vunmap(region->bytes);
	else
		memunmap(region->bytes);
	if (region->is_requested)
		release_mem_region(region->start, region->size);
}

/* Tasks may race on these bytes, which Rust's own copies do not allow. */
void glintfs_warm_copy(void *to, const void *from, size_t len) { memcpy(to, from, len); }
void glintfs_warm_zero(void *bytes, size_t len) { memset(bytes, 0, len); }
/* Empties the write-combining buffers, and on ARM those of an outer cache. */
void glintfs_warm_drain(void) { wmb(); }
