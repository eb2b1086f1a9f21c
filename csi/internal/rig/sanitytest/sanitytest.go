// Package sanitytest runs csi-sanity, the conformance suite of the Kubernetes CSI project.
package sanitytest

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"github.com/kubernetes-csi/csi-test/v5/pkg/sanity"
	"github.com/onsi/ginkgo/v2"
	"github.com/onsi/ginkgo/v2/types"
	"github.com/onsi/gomega"
	"k8s.io/klog/v2"
)

// skipped has what the suite leaves out for each access type, by its reason. docs/kubernetes.md
// explains each. Anything more would mean that the driver has lost a capability.
var skipped = map[string]int{
	"ControllerPublishVolume not supported":             7,
	"ControllerUnpublishVolume not supported":           1,
	"Controller Publish, UnpublishVolume not supported": 2,
	"Modify volume not supported":                       1,
	"Modify Volume not supported":                       1,
	"ControllerModifyVolume not supported":              6,
	"GroupControllerService not supported":              6,
	"SNAPSHOT_ACCESSIBILITY_CONSTRAINTS not supported":  1,
}

// Run runs the whole suite for some access types, which are "mount" and "block". A process can do that only once.
func Run(t *testing.T, socket, dir string, accessTypes ...string) {
	klog.SetLogger(ginkgo.GinkgoLogr) // shown only for a spec that fails
	for _, accessType := range accessTypes {
		config := sanity.NewTestConfig()
		config.Address, config.TestVolumeAccessType, config.TestVolumeSize = "unix://"+socket, accessType, 64<<20
		config.TargetPath, config.StagingPath = filepath.Join(dir, "target"), filepath.Join(dir, "staging")
		ginkgo.Describe(accessType, func() { sanity.GinkgoTest(&config) })
	}
	ginkgo.ReportAfterSuite("skips", func(report ginkgo.Report) {
		got, want := map[string]int{}, map[string]int{}
		for _, spec := range report.SpecReports.WithState(types.SpecStateSkipped) {
			got[spec.Failure.Message]++
		}
		for _, reason := range slices.Sorted(maps.Keys(skipped)) {
			want[reason] = skipped[reason] * len(accessTypes)
			fmt.Printf("skipped %d: %s\n", got[reason], reason)
		}
		if !maps.Equal(got, want) {
			t.Errorf("the suite skipped %v; want %v", got, want)
		}
	})
	gomega.RegisterFailHandler(ginkgo.Fail)
	suite, reporter := ginkgo.GinkgoConfiguration()
	reporter.NoColor = true
	ginkgo.RunSpecs(t, "csi-sanity", suite, reporter)
}
