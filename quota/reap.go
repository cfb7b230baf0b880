package main

import (
	"errors"

	"github.com/spf13/cobra"
)

func (a *app) reapCommand() *cobra.Command {
	return &cobra.Command{
		Use:  "reap",
		RunE: func(*cobra.Command, []string) error { return errors.ErrUnsupported },
	}
}
