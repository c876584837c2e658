#!/bin/bash
# A Slurm job that resubmits itself and resumes until the run is done:
#
#   sbatch resubmit.sh run.zarr md POSCAR --ecut "20 Ha" --steps 20000 --temperature 300
#
# The first argument is the store; the rest is the daskisdf command that starts the run. Give
# sbatch's options in the lines below, because each successor is submitted from a copy of this
# file; in --clusters name only one. `scancel --name daskisdf` ends the chain.
#
#SBATCH --job-name=daskisdf
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
# The warning must leave time for one checkpoint.
#SBATCH --signal=B:USR1@600
set -u

# Load your environment here: module load python; source ~/venv/bin/activate

# Where each job computes. Empty is threads on its node; or (--workers 8), (--cluster slurm.toml).
where=()
most_jobs=100

stopped_early=75 # daskisdf's exit status when it has left a checkpoint to resume from
(($# >= 2)) || { echo "usage: sbatch resubmit.sh STORE COMMAND..." >&2; exit 2; }
store=$1
arguments=("$@")
number=${DASKISDF_JOB_NUMBER:-1}
run='' warned='' cancelled='' successor=''

submit_successor() {
    [[ $successor ]] && return
    if ((number >= most_jobs)); then
        echo "This was job $most_jobs, the last. Submit the script again to go on." >&2
        return 1
    fi
    successor=$(DASKISDF_JOB_NUMBER=$((number + 1)) sbatch --parsable --export=ALL \
        --dependency="afterany:$SLURM_JOB_ID" "$0" "${arguments[@]}")
}

# Slurm may signal the run before this script, so the trap alone can come too late.
was_cancelled() {
    [[ $cancelled ]] || [[ $(squeue --noheader --jobs "$SLURM_JOB_ID" --format %T) =~ COMPLETING|CANCELLED ]]
}

# The successor is submitted at the warning, in case the wall time comes before the checkpoint.
trap 'warned=yes; kill -USR1 $run; submit_successor' USR1
trap 'cancelled=yes; kill -TERM $run' TERM

if [[ -e $store ]]; then
    daskisdf resume "$store" ${where[@]+"${where[@]}"} &
else
    daskisdf "${@:2}" --store "$store" ${where[@]+"${where[@]}"} &
fi
run=$!

# A signal makes `wait` return while the run is still writing its checkpoint.
while kill -0 $run 2> /dev/null; do wait $run; done
wait $run
status=$?

# A status above 128 is a signal that came while the run was starting or waiting for workers.
if [[ $warned ]] && ((status == stopped_early || status > 128)); then
    [[ $successor ]]
elif ((status == stopped_early)) && ! was_cancelled; then
    submit_successor
else
    # With several clusters, sbatch answers "number;cluster".
    [[ $successor == *\;* ]] && export SLURM_CLUSTERS=${successor#*;}
    [[ $successor ]] && scancel "${successor%%;*}"
    exit $status
fi
