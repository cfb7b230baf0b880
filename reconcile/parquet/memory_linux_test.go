package parquet_test

import (
	"flag"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// capMemory makes a process of the fuzzer die of an input that takes gigabytes, before
// the machine does.
func capMemory(f *testing.F) {
	if flag.Lookup("test.fuzzworker").Value.String() == "true" {
		require.NoError(f, syscall.Setrlimit(syscall.RLIMIT_DATA, &syscall.Rlimit{Cur: 3 << 29, Max: 3 << 29}))
	}
}
