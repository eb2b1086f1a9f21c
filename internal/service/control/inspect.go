package control

// onlyReads reports whether an operation changes nothing in the pool. Without a server, the
// pool is then opened without writing, so a missing device does not fall behind.
func (q query) onlyReads() bool {
	switch q.op {
	case string(Locate), string(Status), string(ListClients), string(ListDevices), string(MapDevice), string(listOwners),
		string(ListVolumes), string(ListSnapshots), string(ListNames), string(Describe), string(Identify), string(WouldFree),
		string(readDisk), string(salvageDisk), string(Appraise), string(diff), string(sendSnapshot), string(ReadLabel), string(CheckDestination),
		string(ListKeys), string(SealText), string(Pseudonym), string(ListAtBoot),
		string(ListDeleted), string(DataBeyond), string(ListRules), string(History), string(PlanMigration), string(MigrationStatus), string(AddAtBoot), string(RemoveAtBoot):
		return true
	}
	switch r := q.request.(type) {
	case CheckOptions:
		return !r.Repair
	case Replication:
		return r.DryRun || !r.Pull && !r.Snapshot
	case Remote:
		return r.ReadOnly
	}
	return false
}
