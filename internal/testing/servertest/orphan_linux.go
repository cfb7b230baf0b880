package servertest

import (
	"os/exec"
	"syscall"
)

// DieWithParent keeps cmd from outliving a test binary that crashes.
func DieWithParent(cmd *exec.Cmd) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
}
