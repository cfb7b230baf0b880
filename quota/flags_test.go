package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Scripts rely on every line of the baseline. Add lines to it, and change none.
func TestFlagsMatchTheBaseline(t *testing.T) {
	var got strings.Builder
	root := newApp(system{}).rootCommand()
	for _, cmd := range append(root.Commands(), root) {
		fmt.Fprintln(&got, cmd.Use)
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			fmt.Fprintf(&got, "  --%s %s %q\n", f.Name, f.Value.Type(), f.DefValue)
		})
	}
	want, err := os.ReadFile("testdata/flags.txt")
	require.NoError(t, err)
	assert.Equal(t, string(want), got.String())
}
