//go:build !linux

package parquet_test

import "testing"

func capMemory(*testing.F) {}
