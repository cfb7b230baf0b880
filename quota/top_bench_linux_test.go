package main

import (
	"flag"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var benchStore = flag.String("top-store", "", "the `URL` of a filled store for BenchmarkTop")

// BenchmarkTop runs the built command's top and export on the store that
// -top-store names, and reports their times and peak resident memory.
func BenchmarkTop(b *testing.B) {
	if *benchStore == "" {
		b.Skip("this benchmark needs -top-store")
	}
	binary := filepath.Join(b.TempDir(), "quota")
	output, err := exec.Command("go", "build", "-o", binary, ".").CombinedOutput()
	require.NoError(b, err, "%s", output)
	measure := func(command string) float64 {
		cmd, began := exec.Command(binary, command, "--store", *benchStore), time.Now()
		require.NoError(b, cmd.Run())
		took := time.Since(began).Seconds()
		b.ReportMetric(took, command+"-s")
		b.ReportMetric(float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)/1024, command+"-MiB")
		return took
	}
	for b.Loop() {
		export := measure("export")
		b.ReportMetric(measure("top")/export, "top/export")
	}
	b.ReportMetric(0, "ns/op")
}
