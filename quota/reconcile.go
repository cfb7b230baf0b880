package main

import (
	"errors"

	"github.com/spf13/cobra"
)

func (a *app) reconcileCommand() *cobra.Command {
	return &cobra.Command{
		Use:  "reconcile",
		RunE: func(*cobra.Command, []string) error { return errors.ErrUnsupported },
	}
}
